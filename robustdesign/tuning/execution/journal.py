"""Keeping finished trials in an Optuna journal or database, so that a search can resume."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import optuna
from optuna.distributions import BaseDistribution, FloatDistribution
from optuna.storages import BaseStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend, JournalStorage

from robustdesign.common.errors import InputError, RobustDesignError, SolverError
from robustdesign.common.files import try_lock
from robustdesign.tuning.goal import Goal, Trial
from robustdesign.tuning.space import Space

JOURNAL_NAME = "tuning.journal"
# Raise it when a trial's fields or the search's course change: old trials are then left alone.
JOURNAL_FORMAT = 1
# The one version that went into the names of the studies that it kept.
_VERSION_IN_KEYS = "0.1.0"


class Store:
    """An Optuna storage, whose errors never show the credentials in its URL."""

    def __init__(self, storage: BaseStorage, label: str, secrets: tuple[str, ...] = ()) -> None:
        self.storage = storage
        self.label = label
        self.secrets = secrets

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Turn any failure of the storage into an error of ours."""
        with _reported(SolverError, f"cannot keep trials in {self.label}", self.secrets):
            yield


class Journal:
    """The finished trials of one search: one Optuna study, named by all that decides its course.

    A search with another identity gets another study in the same store, so that old trials
    are neither reused nor lost. A new study takes the first of `identities`; the others are
    those under which an earlier release may have kept the same search.
    """

    def __init__(
        self,
        store: Store,
        name: str,
        identities: Sequence[Mapping[str, Any]],
        space: Space,
        goal: Goal,
    ) -> None:
        self._store = store
        self._names = space.names
        self._goal = goal
        self._ranges: dict[str, BaseDistribution] = {
            name: FloatDistribution(low, high)
            for name, low, high in zip(space.names, space.minima, space.maxima, strict=True)
        }
        known = [{"format": JOURNAL_FORMAT, "controller": name, **each} for each in identities]
        identity = known[0]
        known += [each | {"version": _VERSION_IN_KEYS} for each in known]
        names = [f"{name}-{_digest(each)}" for each in known]
        with store.guarded():
            existing = optuna.get_all_study_names(store.storage)
            study_name = next((each for each in names if each in existing), names[0])
            self._study = optuna.create_study(
                storage=store.storage,
                study_name=study_name,
                direction="minimize",
                load_if_exists=True,
            )
            if "robustdesign" not in self._study.user_attrs:
                self._study.set_user_attr("robustdesign", identity)
            kept = [trial.user_attrs.get("trial") for trial in self._study.get_trials(False)]
            self.earlier = {fields["key"]: _read_trial(fields) for fields in kept if fields}
        self.holds_other_searches = study_name not in existing and any(
            other.rpartition("-")[0] == name for other in existing
        )

    def add(self, trial: Trial) -> None:
        """Write a finished trial, in one piece."""
        stable = trial.instability is None
        value = self._goal.value(trial.values) if stable else math.inf
        excess = self._goal.excesses(trial.values) if stable else {}
        frozen = optuna.trial.create_trial(
            params=dict(zip(self._names, trial.point, strict=False)),
            distributions=self._ranges,
            value=value,
            # Every version of Optuna reads constraints from this list.
            system_attrs={"constraints": [float(not stable), *excess.values()]},
            user_attrs={"trial": dataclasses.asdict(trial)},
        )
        with self._store.guarded():
            self._study.add_trial(frozen)


def _digest(identity: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]


def _read_trial(fields: Mapping[str, Any]) -> Trial:
    read: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}
    return Trial(**read)


@contextmanager
def open_store(folder: Path | None, url: str | None) -> Iterator[Store | None]:
    """Open the database at `url`, else the journal in `folder`; None if neither is given."""
    if url is not None:
        with _open_database(url) as store:
            yield store
    elif folder is not None:
        with _open_journal(Path(folder) / JOURNAL_NAME) as store:
            yield store
    else:
        yield None


@contextmanager
def _open_database(url: str) -> Iterator[Store]:
    dialect = re.match(r"([a-zA-Z][\w+]*)://", url)
    if dialect is None:
        raise InputError("the storage must be a database URL, such as sqlite:///trials.db")
    label = f"the {dialect[1]} database"
    secrets = _secrets_in(url)
    with _reported(InputError, f"cannot open {label}", secrets):
        storage = RDBStorage(url)
    try:
        yield Store(storage, label, secrets)
    finally:
        storage.remove_session()
        storage.engine.dispose()


def _secrets_in(url: str) -> tuple[str, ...]:
    """Return every part of `url` that may be a credential, however a driver might split it."""
    rest = url.partition("://")[2]
    login = rest.rpartition("@")[0]
    options = rest.partition("?")[2]
    parts = [url, login, options, *login.split(":", 1)]
    parts += [option.partition("=")[2] for option in options.split("&")]
    parts += [unquote(part) for part in parts]
    # An unescaped @ or / in a password makes its tail appear as a host or a database name.
    parts += [piece for part in parts[1:] for piece in re.split(r"[@:/?#&;=]", part)]
    return tuple(sorted(set(filter(None, parts)), key=lambda part: (-len(part), part)))


@contextmanager
def _reported(kind: type[RobustDesignError], what: str, secrets: tuple[str, ...]) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Each database driver has exceptions of its own.
        missing = error.__cause__ if isinstance(error.__cause__, ImportError) else error
        if isinstance(missing, ImportError):
            reason = f"its driver {missing.name!r} is not installed"
        else:
            reason = str(error) or type(error).__name__
            for secret in secrets:
                reason = reason.replace(secret, "***")
            reason = reason.splitlines()[0]
        # No traceback may show the original error, which can hold the URL.
        raise kind(f"{what}: {reason}") from None


class _HeldLock:
    """Stands in for Optuna's lock file, which a killed process would leave behind."""

    def acquire(self) -> bool:
        return True

    def release(self) -> None:
        """Keep the lock: it is the operating system's, and lasts as long as the run."""


@contextmanager
def _open_journal(path: Path) -> Iterator[Store]:
    with ExitStack() as stack:
        with _reported(InputError, f"cannot write the journal {path}", ()):
            path.parent.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(path.open("a+b"))
        if not try_lock(file):
            raise InputError(
                f"another search is writing to {path}; let it end, or choose another output folder"
            )
        damaged = f"the journal {path} is damaged; move it away to start afresh"
        with _reported(InputError, damaged, ()):
            _drop_torn_line(file)
            lock: Any = _HeldLock()
            storage = JournalStorage(JournalFileBackend(str(path), lock))
        yield Store(storage, f"the journal {path}")


def _drop_torn_line(file: IO[bytes]) -> None:
    """Cut off what a killed process wrote of its last line: Optuna cannot append after it."""
    file.seek(0)
    whole = 0
    for line in file:
        if line.endswith(b"\n"):
            if "op_code" not in json.loads(line):
                raise ValueError("a line is not an Optuna record")
            whole += len(line)
        elif whole or b'{"op_code"'.startswith(line[:10]):
            file.truncate(whole)
        else:
            raise ValueError("it is not an Optuna journal")
