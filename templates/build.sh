#!/bin/sh
# Builds and pushes the image, then writes the Flex Template that names it.
set -eu
usage="usage: templates/build.sh IMAGE gs://BUCKET/greedi.json"
image=${1:?$usage}
template=${2:?$usage}
cd "$(dirname "$0")/.."

docker build --platform linux/amd64 --file templates/Dockerfile --tag "$image" .
docker push "$image"
gcloud dataflow flex-template build "$template" \
    --image "$image" --sdk-language PYTHON --metadata-file templates/metadata.json
