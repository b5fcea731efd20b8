# Flink 1.20 settings for GreeDi. Add them to your cluster's config.yaml.

# One slot for each core. The Python workers need memory of their own, beside the TaskManager's.
taskmanager.numberOfTaskSlots: 1
taskmanager.memory.process.size: 3g
jobmanager.memory.process.size: 1g

# The JobManager reads a job's graph recursively, and ours can be deeper than the default stack allows.
env.java.opts.jobmanager: -Xss8m

# Shards sit on the heap. The managed share is for sorting, and should come to 256 MB for each slot.
taskmanager.memory.managed.fraction: 0.15

# For each slot. A shard passes through it on its way to Python, and with too little the job hangs.
taskmanager.memory.task.off-heap.size: 512m

# One step has some 70 readers. At the default of 512 buffers each, they use up the network memory.
taskmanager.network.sort-shuffle.min-buffers: 8

# Beam joins what a subtask has for one key into one record, and all shuffles of a job share the sort memory.
taskmanager.runtime.large-record-handler: true

# With Beam's jars in Flink's lib/, this lets Python workers live on from one stage to the next.
classloader.resolve-order: parent-first

# Beam passes --number_of_execution_retries to streaming jobs only. The delay must be longer than
# --environment_cache_millis, or the next attempt is given the worker that has just died.
restart-strategy.type: fixed-delay
restart-strategy.fixed-delay.attempts: 3
restart-strategy.fixed-delay.delay: 10s
