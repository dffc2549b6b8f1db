"""One controller's trials in an Optuna study, kept so that a search can be killed at any moment and resumed."""

import hashlib
import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import optuna
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState, create_trial

from ccast.files import PathLike
from sim.parallel import Failure

FORMAT_VERSION = 1
RANDOM_TRIALS = 8  # before TPE takes over


@contextmanager
def open_storage(path: PathLike | None) -> Iterator[Any]:
    """The SQLite file, or memory if there is no path. Optuna's chatter is turned off meanwhile."""
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield optuna.storages.InMemoryStorage() if path is None else _sqlite(Path(path).resolve())
    finally:
        optuna.logging.set_verbosity(verbosity)


def _sqlite(path: Path) -> Any:
    from sqlalchemy import NullPool

    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with closing(sqlite3.connect(path)) as database:
            tables = [name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
    except sqlite3.Error as error:
        raise ValueError(f"{path} cannot be opened as a study ({error}); name another file") from error
    if tables and not {"studies", "version_info"} & set(tables):
        raise ValueError(f"{path} is a database of something else; name another file for the study")
    # The path goes to sqlite3 directly, because a URL would misread characters such as "?".
    options = {"creator": lambda: sqlite3.connect(path, timeout=60), "poolclass": NullPool}
    return optuna.storages.RDBStorage("sqlite:///study", engine_kwargs=options)


class Search:
    """Only finished trials are stored, each with its index in the search.

    The proposals for a batch follow from the batches before it alone. So they are the same after a kill, and for
    any number of workers.
    """

    def __init__(self, storage: Any, name: str, identity: Any) -> None:
        """`identity` is plain data that differs whenever trials could not be compared with those stored."""
        self.study = optuna.create_study(storage=storage, study_name=name, load_if_exists=True)
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
        self.trials: dict[int, FrozenTrial] = {
            trial.user_attrs["index"]: trial for trial in self.study.trials if "index" in trial.user_attrs
        }
        stamp = self.study.user_attrs.get("ccast", {})
        if stamp.get("version", FORMAT_VERSION) > FORMAT_VERSION:
            raise ValueError(f"the study has format version {stamp['version']}; upgrade ccast")
        if self.study.trials and stamp.get("identity") != digest:
            raise ValueError(
                f"the study's trials of {name} are for another scenario or settings; name a new study file"
            )
        if not self.trials:
            self.study.set_user_attr("ccast", {"version": FORMAT_VERSION, "identity": digest})

    def propose(self, first: int, size: int, space: Mapping[str, BaseDistribution]) -> dict[int, dict[str, Any]]:
        """The parameters of the trials from `first` on."""
        sampler = optuna.samplers.TPESampler(seed=first, n_startup_trials=RANDOM_TRIALS)
        scratch = optuna.create_study(sampler=sampler)
        scratch.add_trials([self.trials[index] for index in range(first) if self.trials[index].params])
        return {index: scratch.ask(dict(space)).params for index in range(first, first + size)}

    def record(
        self, index: int, params: dict[str, Any], space: Mapping[str, BaseDistribution], cost: float | Failure
    ) -> None:
        failed = isinstance(cost, Failure)
        self.trials[index] = create_trial(
            state=TrialState.FAIL if failed else TrialState.COMPLETE,
            value=None if isinstance(cost, Failure) else cost,
            params=params,
            distributions={name: space[name] for name in params},
            user_attrs={"index": index} | ({"failure": cost.message} if isinstance(cost, Failure) else {}),
        )
        self.study.add_trial(self.trials[index])

    def best(self, budget: int) -> FrozenTrial:
        """The cheapest of the first `budget` trials."""
        finished = [self.trials[index] for index in range(budget) if self.trials[index].state == TrialState.COMPLETE]
        if not finished:
            reason = self.trials[0].user_attrs["failure"]
            raise ValueError(f"every trial of {self.study.study_name} failed; the first with: {reason}")
        return min(finished, key=lambda trial: trial.values[0])
