"""The benchmarks' inputs. Synthetic ones are made once, under build/data."""

import gzip
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

IMAGES = "--normalize center-unit --phantom origin"  # the options for images
KERNEL = "--objective information-gain --bandwidth 0.75"  # and for visits
ROOT = Path(__file__).parents[1]
PUBLIC = Path(os.environ.get("GREEDI_DATA", ROOT.parent / "shared" / "data"))
FASHION = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))


class Absent(Exception):
    """A data set is not on this machine."""


def public(name: str) -> Path:
    if not (PUBLIC / name).exists():
        raise Absent(f"{name} is absent: set GREEDI_DATA to the folder of public data sets")
    return PUBLIC / name


def _made(name: str, write: Callable[[Path], object]) -> Path:
    path = ROOT / "build" / "data" / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        write(partial := path.with_name("_" + name))
        partial.rename(path)
    return path


def fashion(count: int) -> Path:
    """The training images, then the test images."""

    def write(path: Path) -> None:
        if not FASHION.is_dir():
            raise Absent(
                "Fashion-MNIST is absent: install Debian's dataset-fashion-mnist, or set FASHION_MNIST"
            )
        files = (FASHION / f"{part}-images-idx3-ubyte.gz" for part in ("train", "t10k"))
        images = [np.frombuffer(gzip.decompress(file.read_bytes()), np.uint8, offset=16) for file in files]
        np.save(path, np.concatenate(images).reshape(-1, 784)[:count])

    return _made(f"fashion-{count}.npy", write)


def fashion_labels() -> np.ndarray:
    files = (FASHION / f"{part}-labels-idx1-ubyte.gz" for part in ("train", "t10k"))
    return np.concatenate(
        [np.frombuffer(gzip.decompress(file.read_bytes()), np.uint8, offset=8) for file in files]
    )


def embedded(name: str, texts: list[str]) -> Path:
    """By all-MiniLM-L6-v2 from the model hub: the mean of the tokens' vectors, at unit length."""

    def write(path: Path) -> None:
        from huggingface_hub import hf_hub_download
        from onnxruntime import InferenceSession
        from tokenizers import Tokenizer

        model = InferenceSession(hf_hub_download("Xenova/all-MiniLM-L6-v2", "onnx/model.onnx"))
        tokenizer = Tokenizer.from_file(hf_hub_download("Xenova/all-MiniLM-L6-v2", "tokenizer.json"))
        tokenizer.no_padding()
        tokens = [encoded.ids for encoded in tokenizer.encode_batch(texts)]
        lengths = np.array(list(map(len, tokens)))
        vectors = np.empty((len(texts), 384), np.float32)
        for length in np.unique(lengths):  # so that no text is padded
            places = np.flatnonzero(lengths == length)
            for batch in np.array_split(places, 1 + len(places) // 64):
                ids = np.array([tokens[place] for place in batch])
                inputs = {
                    "input_ids": ids,
                    "attention_mask": np.ones_like(ids),
                    "token_type_ids": np.zeros_like(ids),
                }
                vectors[batch] = model.run(None, inputs)[0].mean(axis=1)
        np.save(path, vectors / np.linalg.norm(vectors, axis=1, keepdims=True))

    return _made(f"{name}.npy", write)


def passages() -> Path:
    """Real texts with 256-number embeddings of unit length. docs/figures.md says what they are."""
    if not Path(path := os.environ.get("PASSAGES", "")).is_file():
        raise Absent("the passages are absent: set PASSAGES to their Parquet file")
    return Path(path)


def passage_vectors(step: int = 1, count: int | None = None) -> Path:
    source = passages()

    def write(path: Path) -> None:
        vectors = pq.read_table(source, columns=["embedding"])["embedding"].combine_chunks()
        np.save(path, vectors.flatten().to_numpy().reshape(len(vectors), -1)[::step][:count])

    return _made(f"passages-{step}-{count or 'all'}.npy", write)


def short_passages(count: int) -> Path:
    """Random passages of under 100 characters, embedded by a transformer instead of their own static encoder."""
    texts = pq.read_table(passages(), columns=["text"])["text"]
    short = texts.filter(pc.less(pc.utf8_length(texts), 100))
    chosen = np.random.default_rng(0).choice(len(short), count, replace=False)
    return embedded(f"short-passages-{count}", short.take(chosen).to_pylist())


def mixed_passages(count: int) -> Path:
    """Each row mixes the vectors of two random passages in a random proportion, and has unit length."""
    source = passage_vectors()

    def write(path: Path) -> None:
        vectors, random = np.load(source), np.random.default_rng(0)
        matrix = np.lib.format.open_memmap(path, "w+", np.float32, (count, vectors.shape[1]))
        for start in range(0, count, 20_000):
            size = min(20_000, count - start)
            one, other = vectors[random.integers(len(vectors), size=(2, size))]
            block = one + random.random((size, 1), np.float32) * (other - one)
            matrix[start : start + size] = block / np.linalg.norm(block, axis=1, keepdims=True)
        matrix.flush()

    return _made(f"mixed-passages-{count}.npy", write)


def first_passages(count: int) -> Path:
    source = passages()

    def write(path: Path) -> None:
        group_rows = pq.read_metadata(source).row_group(0).num_rows
        pq.write_table(pq.read_table(source)[:count], path, row_group_size=group_rows)

    return _made(f"passages-{count}.parquet", write)


def priced_passages() -> Path:
    """With each text's length as its `price`, and a synthetic `quality` between 0 and 1."""
    source = passages()

    def write(path: Path) -> None:
        table = pq.read_table(source)
        table = table.append_column("price", pc.utf8_length(table["text"]))
        table = table.append_column("quality", [np.random.default_rng(0).random(len(table))])
        pq.write_table(table, path, row_group_size=pq.read_metadata(source).row_group(0).num_rows)

    return _made("priced-passages.parquet", write)


def embeddings(count: int, width: int) -> Path:
    """2,000 overlapping clusters of uneven sizes in 32 dimensions, turned into `width`, with some noise."""

    def write(path: Path) -> None:
        random = np.random.default_rng(0)
        centres, turn = random.normal(size=(2000, 32)), random.normal(size=(32, width)) / np.sqrt(32 * width)
        shares = random.lognormal(size=2000)
        matrix = np.lib.format.open_memmap(path, "w+", np.float32, (count, width))
        for start in range(0, count, 50_000):
            size = min(50_000, count - start)
            latent = centres[random.choice(2000, size, p=shares / shares.sum())] + 0.6 * random.normal(
                size=(size, 32)
            )
            matrix[start : start + size] = latent @ turn + 0.2 / np.sqrt(width) * random.normal(
                size=(size, width)
            )
        matrix.flush()

    return _made(f"embeddings-{count}x{width}.npy", write)


def _half_floats(count: int, width: int) -> Iterator[np.ndarray]:
    """In blocks, each drawn from its own seed, so that fewer rows are a prefix of more."""
    random = np.random.default_rng(0)
    centres, shares = random.standard_normal((20_000, 64), np.float32), random.lognormal(size=20_000)
    centres += random.standard_normal((200, 64), np.float32)[random.integers(200, size=20_000)]
    turn = (
        random.standard_normal((64, width), np.float32) / np.sqrt(np.arange(4, 68, dtype=np.float32))[:, None]
    )
    for start in range(0, count, 10_000):
        random = np.random.default_rng([1, start])
        latent = centres[random.choice(20_000, 10_000, p=shares / shares.sum())]
        block = (latent + 0.7 * random.standard_normal(latent.shape, np.float32)) @ turn
        block += 3 * (
            random.random(block.shape, np.float32) - 0.5
        )  # normal noise would take most of the time
        block /= np.sqrt(np.einsum("ij,ij->i", block, block))[:, None]
        yield block[: count - start].astype(np.float16)


def half_embeddings(count: int, width: int = 768, suffix: str = "npy") -> Path:
    """Unit vectors in half floats: 20,000 clusters of uneven sizes in 200 topics, with a falling spectrum.

    The `parquet` file has the same rows as the `npy` file, in a column `embedding`, written as pyarrow does by default.
    """

    def write_npy(path: Path) -> None:
        with path.open("wb") as file:
            header = {"descr": "<f2", "fortran_order": False, "shape": (count, width)}
            np.lib.format.write_array_header_1_0(file, header)
            for block in _half_floats(count, width):
                file.write(block.data)

    def write_parquet(path: Path) -> None:
        matrix = np.load(half_embeddings(count, width), "r")
        blocks = (matrix[start : start + 10_000].reshape(-1) for start in range(0, count, 10_000))
        vectors = pa.chunked_array(pa.FixedSizeListArray.from_arrays(block, width) for block in blocks)
        pq.write_table(pa.table({"embedding": vectors}), path)

    return _made(f"halves-{count}x{width}.{suffix}", {"npy": write_npy, "parquet": write_parquet}[suffix])


def halves_with_copies(count: int, width: int) -> Path:
    """The rows of `half_embeddings`, of which every tenth has become a copy of another, at a cosine of about 0.9995."""

    def write(path: Path) -> None:
        matrix, random = np.load(half_embeddings(count, width)), np.random.default_rng(0)
        originals = matrix[1::10][random.permutation(count // 10)]
        matrix[::10] = originals + 0.03 / np.sqrt(width) * random.standard_normal(originals.shape, np.float32)
        np.save(path, matrix)

    return _made(f"halves-{count}x{width}-with-copies.npy", write)


def visits(count: int) -> Path:
    """Unit vectors in six dimensions, the shape of the paper's Yahoo! visits. A smaller file is a prefix."""

    def write(path: Path) -> None:
        random = np.random.default_rng(0)
        with pq.ParquetWriter(
            path, pa.schema({"x": pa.list_(pa.float32(), 6)}), use_dictionary=False
        ) as writer:
            for start in range(0, count, 1 << 20):
                points = random.standard_normal((min(1 << 20, count - start), 6), np.float32)
                points /= np.linalg.norm(points, axis=1, keepdims=True)
                writer.write_table(pa.table({"x": pa.FixedSizeListArray.from_arrays(points.ravel(), 6)}))

    return _made(f"visits-{count}.parquet", write)


def baskets(count: int) -> Path:
    """Sets of Kosarak's shape: 41,270 items, 8 a set on average, both heavy-tailed. With a price and a group."""

    def write(path: Path) -> None:
        random = np.random.default_rng(0)
        sizes = np.minimum(np.ceil(random.lognormal(1.2, 1.37, count)), 2500).astype(np.int64)
        popularity = 1 / np.arange(2, 41_272) ** 1.05
        drawn = random.choice(41_270, sizes.sum(), p=popularity / popularity.sum())
        owners, items = np.divmod(np.unique(np.repeat(np.arange(count), sizes) * 41_270 + drawn), 41_270)
        sets = pa.ListArray.from_arrays(np.searchsorted(owners, np.arange(count + 1)), items.astype(np.int32))
        table = {
            "items": sets,
            "price": random.uniform(0.5, 1.5, count),
            "group": random.integers(50, size=count),
        }
        pq.write_table(pa.table(table), path, row_group_size=250_000)

    return _made(f"baskets-{count}.parquet", write)


def _lines(
    path: Path, size: int, draw: Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]
) -> None:
    """At least `size` bytes of names of seven digits. `draw` gives numbers below 9,000,000, and which end a line."""
    random, numbers = np.random.default_rng(0), np.arange(1_000_000, 10_000_000, dtype=np.int32)
    names = np.full((len(numbers), 8), ord(" "), np.uint8)
    for place in range(7):
        names[:, 6 - place] = numbers // 10**place % 10 + ord("0")
    with path.open("wb") as file:
        while file.tell() < size:
            drawn, ends = draw(random)
            text = names.view(np.uint64)[drawn].view(np.uint8)
            text[ends, 7] = ord("\n")
            file.write(text.data)


def set_file(megabytes: int) -> Path:
    """Sets of 30 items on average, with an item for every 400 bytes. Sizes and popularity are heavy-tailed."""
    items = min(2500 * megabytes, 9_000_000)

    def draw(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        ends = np.ceil(random.lognormal(2.9, 1, 20_000)).astype(np.int64).cumsum()
        return (items * random.random(ends[-1]) ** 3).astype(np.int64), ends - 1

    return _made(f"sets-{megabytes}MB.sets", lambda path: _lines(path, megabytes * 10**6, draw))


def edge_file(megabytes: int) -> Path:
    """An edge list in no order, with 25 edges a node and heavy-tailed degrees."""
    nodes = min(2500 * megabytes, 9_000_000)

    def draw(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        ends = nodes * random.random((250_000, 2)) ** [1, 2]
        return ends.astype(np.int64).ravel(), np.arange(1, ends.size, 2)

    return _made(f"graph-{megabytes}MB.edges", lambda path: _lines(path, megabytes * 10**6, draw))


def pmed(number: int) -> tuple[Path, int]:
    """The shortest paths of one of the OR-Library's p-median instances, and its p."""
    from scipy.sparse.csgraph import shortest_path

    (size, _, p), *edges = np.loadtxt(public(f"pmed/pmed{number}.txt"), np.int64)
    costs = np.zeros((size, size))
    for one, other, cost in edges:
        costs[one - 1, other - 1] = costs[other - 1, one - 1] = cost
    return _made(f"pmed{number}.npy", lambda path: np.save(path, shortest_path(costs))), int(p)
