"""The plan on close pairs: one row of each group of near-copies, or a pick within a radius of every row.

| module | step |
|---|---|
| `screening` | all rows meet the few that rank first, and find their cells |
| `pairs` | how many cells a row must visit, and the close pairs in each region |
| `choosing` | the picks, from the pairs |
| `settling` | the rows that the pairs left undecided, and each row's pick |
| `solve` | the order of these steps |
"""
