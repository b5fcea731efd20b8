"""The plan for many exemplars: greedy on a graph that joins each row to its nearest candidates.

| step | module |
|---|---|
| k-means cuts space into cells | `cells` |
| each row finds its nearest cells, and goes to the regions that hold them | `locating` |
| a region compares its candidates with the rows that visit it | `candidates`, `neighbours`, `searching`, `visiting` |
| a group of regions merges each row's list | `lists` |
| in rounds, the groups offer picks, and one step accepts the best | `rounds`, `accepting` |
| each row finds its pick in its nearest cells | `ranks`, `scoring`, `leads`, `tallies` |

`alone` runs these on one machine, and `transforms.nearby` on Beam.
"""
