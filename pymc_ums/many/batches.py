"""Run a batch of jobs: their seeds, their files in a folder, and their failures."""

import os
import re
import warnings
from collections.abc import Callable, Hashable, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pymc_ums.analysis.fitted.draws import Seed, check_count, track
from pymc_ums.many import storage, workers
from pymc_ums.many.fingerprints import digest

INTERRUPTED = "KeyboardInterrupt: the call was interrupted before this fit finished."


class ByKey(dict):
    """A dict in which "A" also finds ("A",), the key that polars gives to a group."""

    def __missing__(self, key: Hashable) -> Any:
        if super().__contains__((key,)):
            return self[key,]
        raise KeyError(key)

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or super().__contains__((key,))

    def get(self, key: Hashable, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401


class Results(NamedTuple):
    """What succeeded and what failed, each by its key and in the order given."""

    results: dict[Hashable, Any]
    errors: dict[Hashable, str]


class Batch(NamedTuple):
    """One task for many inputs."""

    task: Callable[[Any, int], Any]  # of an input and a seed
    identify: Callable[[Any], Any]  # all that the result depends on, beside its key and seed
    load: Callable[[Path, Any], Any]  # of a file and its input

    def run(
        self,
        inputs: Mapping[Hashable, Any],
        *,
        client: Any,
        cores: int | None,
        folder: str | os.PathLike | None,
        random_seed: Seed,
        progressbar: bool,
    ) -> Results:
        """Do what the folder does not hold yet. After an interrupt, give what has finished."""
        if cores is not None:
            check_count("cores", cores)
        if client is not None and (cores is not None or not hasattr(client, "submit")):
            raise TypeError("Give a dask.distributed.Client as `client`, or `cores`, but not both.")
        root = int(np.random.default_rng(random_seed).integers(2**63))
        results, errors, files, jobs = {}, {}, dict[Hashable, Path](), {}
        if folder is not None:
            Path(folder).mkdir(parents=True, exist_ok=True)
        outcomes: dict[Hashable, workers.Outcome] = {}

        def collect() -> None:
            for key, outcome in list(outcomes.items()):
                if outcome.error is not None:
                    errors[key] = outcome.error
                else:
                    results[key] = outcome.result
                    if folder is not None:
                        storage.save(outcome.result, files[key])
                del outcomes[key]

        for key, data in inputs.items():
            label = repr(key.item() if isinstance(key, np.generic) else key)
            if folder is not None:
                try:
                    mark = digest(label, self.identify(data), random_seed is None or root)
                except Exception as error:
                    errors[key] = workers.describe(error)
                    continue
                stem = re.sub(r"[^\w-]+", "_", str(key), flags=re.ASCII)[:60]
                files[key] = Path(folder) / f"{stem}-{mark[:20]}.nc"
                if (saved := self._saved(files[key], data)) is not None:
                    results[key] = saved
                    continue
            # By key, so that a result does not depend on what else is in the batch.
            jobs[key] = partial(self.task, data, int(digest(root, label)[:15], 16))

        try:
            with closing(workers.run(jobs, outcomes, client, cores)) as arrivals:
                for _ in track(range(len(jobs)), "Fitting", progressbar):
                    next(arrivals)
                    collect()
        except KeyboardInterrupt:
            collect()
            if not results:
                raise
            warnings.warn(
                f"Interrupted. The {len(results)} of {len(inputs)} fits that finished are kept.",
                stacklevel=3,
            )
        if errors:
            key = next(key for key in inputs if key in errors)
            warnings.warn(
                f"{len(errors)} of {len(inputs)} fits failed. The first, {key!r}, with "
                f"{errors[key].splitlines()[0]}",
                stacklevel=3,
            )
        errors |= {key: INTERRUPTED for key in jobs if key not in results and key not in errors}
        return Results(
            *(ByKey({k: part[k] for k in inputs if k in part}) for part in (results, errors))
        )

    def _saved(self, file: Path, data: Any) -> Any:
        if not file.exists():
            return None
        try:
            return self.load(file, data)
        except Exception as error:  # HDF5 and its readers raise many kinds
            warnings.warn(f"Cannot read {file}, so it is fitted again: {error}", stacklevel=4)
            return None
