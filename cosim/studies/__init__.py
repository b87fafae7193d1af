"""This package holds the studies, which are commands that answer a question with many runs of a scenario.

Each study has a folder: `sweep`, `capacity`, `trial` and `reproduce`. The first three share the modules beside those:

- `variants` describes the rows of a comparison, each a scenario with some keys laid over it;
- `search` chooses the next size or delay to try, on the way to a limit;
- `driver` takes a study's tasks, has their runs made, and gives each answer as it comes;
- `pool` makes the runs, in this process or on the Dask workers that `cluster` starts;
- `runs` packs a scenario for a worker, `worker` makes one run, and
  `folder` keeps its archive, so that a study can be resumed.
"""
