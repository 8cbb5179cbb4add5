"""Measurements and tables on disk, bounded in size.

SQLite in write-ahead mode makes it safe against `kill -9` and lets several processes share it. Every method
blocks, so the proxy calls them from a thread.
"""

import hashlib
import json
import logging
import sqlite3
import threading
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from steadycast.errors import SteadycastError
from steadycast.quality.curves.media import Media, files_digest
from steadycast.quality.curves.observation import Effort, Observation

_log = logging.getLogger(__name__)

VERSION = 1
FILE_NAME = "curves.sqlite"
_SCHEMA = (
    "CREATE TABLE IF NOT EXISTS entry (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT UNIQUE NOT NULL,"
    " shape TEXT NOT NULL, used_s REAL NOT NULL)",
    "CREATE INDEX IF NOT EXISTS entry_by_use ON entry (used_s)",
    "CREATE TABLE IF NOT EXISTS segment (entry INTEGER NOT NULL REFERENCES entry ON DELETE CASCADE,"
    " position INTEGER NOT NULL, effort INTEGER NOT NULL, body TEXT NOT NULL, PRIMARY KEY (entry, position))"
    " WITHOUT ROWID",
    "CREATE TABLE IF NOT EXISTS quality_table (entry INTEGER PRIMARY KEY REFERENCES entry ON DELETE CASCADE,"
    " body BLOB NOT NULL)",
)
# A release that does not know this table reads and writes the others as before, so the version stands.
_TWINS_SCHEMA = (
    "CREATE TABLE IF NOT EXISTS twin (entry INTEGER PRIMARY KEY REFERENCES entry ON DELETE CASCADE,"
    " files TEXT NOT NULL)",
    "CREATE INDEX IF NOT EXISTS twin_by_files ON twin (files)",
)
_OWN_AND_TWINS = (
    "(SELECT id FROM entry WHERE name = ? AND shape = ?"
    " UNION SELECT id FROM twin JOIN entry ON entry = id WHERE files = ? AND name != ?)"
)
_BUSY_TIMEOUT_S = 10.0
_LOG_PAGES = 256  # the write-ahead log is folded in at 1 MB

_Result = TypeVar("_Result")


class StoreError(SteadycastError):
    """The store cannot be used."""


class Store:
    """An entry is one ladder's measurements or one MPD's table. Its name is a hash: URLs hold secrets."""

    def __init__(self, folder: Path, limit_bytes: float) -> None:
        self.path = folder / FILE_NAME
        self.size_bytes = 0  # as of the last call
        self._limit_bytes = limit_bytes
        self._lock = threading.Lock()
        self._db: sqlite3.Connection | None = None

    def load(self, media: Media, limit: int) -> list[tuple[int, Observation]]:
        """The first `limit` of a ladder's and its twins' measurements. Another shape's are dropped."""
        name, shape, files, _ = names = _names(media)
        rung_count = len(media.rungs)

        def read(db: sqlite3.Connection) -> list[tuple[int, int, str]]:
            db.execute("DELETE FROM entry WHERE name = ? AND shape != ?", (name, shape))
            db.execute("INSERT OR REPLACE INTO twin SELECT id, ? FROM entry WHERE name = ?", (files, name))
            db.execute(f"UPDATE entry SET used_s = ? WHERE id IN {_OWN_AND_TWINS}", (time.time(), *names))
            query = (
                f"SELECT position, max(effort), body FROM segment WHERE entry IN {_OWN_AND_TWINS}"
                " GROUP BY position ORDER BY position LIMIT ?"
            )
            return db.execute(query, (*names, limit)).fetchall()

        rows = self._transact(read)
        return [(at, found) for at, effort, body in rows if (found := _decode(effort, body, rung_count))]

    def get(self, media: Media, segment: int) -> Observation | None:
        """One measurement, which another process may have made since `load`."""
        query = (
            f"SELECT effort, body FROM segment WHERE entry IN {_OWN_AND_TWINS} AND position = ?"
            " ORDER BY effort DESC"
        )
        wanted = *_names(media), segment
        row = self._transact(lambda db: db.execute(query, wanted).fetchone(), "BEGIN")
        return _decode(row[0], row[1], len(media.rungs)) if row else None

    def save(self, media: Media, segment: int, observation: Observation) -> None:
        quality = [None if score is None else round(score, 2) for score in observation.quality]
        body = json.dumps([observation.size_bytes, quality], separators=(",", ":"))
        name, shape, files, _ = _names(media)

        def write(db: sqlite3.Connection) -> None:
            entry = _entry(db, name, shape)
            db.execute("INSERT OR REPLACE INTO twin VALUES (?, ?)", (entry, files))
            db.execute(
                "INSERT INTO segment VALUES (?, ?, ?, ?) ON CONFLICT (entry, position) DO UPDATE"
                " SET effort = excluded.effort, body = excluded.body WHERE excluded.effort >= effort",
                (entry, segment, int(observation.effort), body),
            )
            self._trim(db)

        self._transact(write)

    def forget(self, media: Media) -> None:
        names = _names(media)
        query = f"DELETE FROM entry WHERE name = ? OR id IN {_OWN_AND_TWINS}"
        self._transact(lambda db: db.execute(query, (names[0], *names)))

    def load_table(self, mpd_url: str) -> bytes | None:
        """The one saved under that very URL, else the latest under the same URL with any query."""

        def read(db: sqlite3.Connection) -> tuple[bytes] | None:
            query = "SELECT body FROM quality_table JOIN entry ON entry = id WHERE name = ?"
            for name in _table_names(mpd_url):
                db.execute("UPDATE entry SET used_s = ? WHERE name = ?", (time.time(), name))
                row: tuple[bytes] | None = db.execute(query, (name,)).fetchone()
                if row:
                    return row
            return None

        row = self._transact(read)
        try:
            return zlib.decompress(row[0]) if row else None
        except (zlib.error, TypeError):
            return None

    def save_table(self, mpd_url: str, table: bytes) -> None:
        body, names = zlib.compress(table), _table_names(mpd_url)

        def write(db: sqlite3.Connection) -> None:
            if len(names) * len(body) > self._limit_bytes / 2:
                raise StoreError(f"{self.path}: the table needs over half of measure.store_mb; raise that")
            for name in names:
                db.execute("INSERT OR REPLACE INTO quality_table VALUES (?, ?)", (_entry(db, name, ""), body))
            self._trim(db)

        self._transact(write)

    def close(self) -> None:
        """A later call opens it again."""
        with self._lock:
            self._disconnect()

    def _disconnect(self) -> None:
        if self._db is not None:
            self._db.close()
            self._db = None

    def _transact(
        self, work: Callable[[sqlite3.Connection], _Result], begin: str = "BEGIN IMMEDIATE"
    ) -> _Result:
        with self._lock:
            try:
                try:
                    return self._attempt(work, begin)
                except sqlite3.DatabaseError as error:
                    if getattr(error, "sqlite_errorcode", 0) & 0xFF not in (
                        sqlite3.SQLITE_CORRUPT,
                        sqlite3.SQLITE_NOTADB,
                    ):
                        raise
                    self._set_aside(error)
                    return self._attempt(work, begin)
            except (sqlite3.Error, OSError) as error:
                self._disconnect()
                raise StoreError(f"{self.path}: {getattr(error, 'strerror', None) or error}") from error

    def _attempt(self, work: Callable[[sqlite3.Connection], _Result], begin: str) -> _Result:
        db = self._db = self._db or self._connect()
        db.execute(begin)
        with db:
            result = work(db)
            self.size_bytes = _used_bytes(db)
        return result

    def _connect(self) -> sqlite3.Connection:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        db = sqlite3.connect(
            self.path, timeout=_BUSY_TIMEOUT_S, isolation_level=None, check_same_thread=False
        )
        try:
            version = db.execute("PRAGMA user_version").fetchone()[0]
            if version > VERSION:
                raise StoreError(f"{self.path} has version {version}, and this release reads {VERSION}")
            if version == 0:
                _create(db)
            for statement in _TWINS_SCHEMA:
                db.execute(statement)
            db.execute("PRAGMA synchronous = NORMAL")
            db.execute("PRAGMA foreign_keys = ON")
            db.execute(f"PRAGMA wal_autocheckpoint = {_LOG_PAGES}")
            db.execute(f"PRAGMA journal_size_limit = {_LOG_PAGES * 4096}")
        except BaseException:
            db.close()
            raise
        return db

    def _set_aside(self, error: sqlite3.Error) -> None:
        self._disconnect()
        aside = self.path.with_suffix(".corrupt")
        _log.warning(
            "%s is corrupt (%s): it is now %s, and a new store is begun", self.path, error, aside.name
        )
        self.path.replace(aside)
        for suffix in ("-wal", "-shm"):
            self.path.with_name(FILE_NAME + suffix).unlink(missing_ok=True)

    def _trim(self, db: sqlite3.Connection) -> None:
        oldest = "DELETE FROM entry WHERE id = (SELECT id FROM entry ORDER BY used_s LIMIT 1)"
        while _used_bytes(db) > self._limit_bytes and db.execute(oldest).rowcount:
            pass


def _create(db: sqlite3.Connection) -> None:
    # Two processes that both turn the log on are not made to wait for each other: one is refused at once.
    deadline_s = time.monotonic() + _BUSY_TIMEOUT_S
    while True:
        try:
            db.execute("PRAGMA auto_vacuum = FULL")
            db.execute("PRAGMA journal_mode = WAL")
            break
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline_s:
                raise
            time.sleep(0.02)
    db.execute("BEGIN IMMEDIATE")
    with db:
        for statement in _SCHEMA:
            db.execute(statement)
        db.execute(f"PRAGMA user_version = {VERSION}")


def _used_bytes(db: sqlite3.Connection) -> int:
    pages, free, size = (
        db.execute(f"PRAGMA {p}").fetchone()[0] for p in ("page_count", "freelist_count", "page_size")
    )
    return int((pages - free) * size)


def _entry(db: sqlite3.Connection, name: str, shape: str) -> int:
    db.execute("DELETE FROM entry WHERE name = ? AND shape != ?", (name, shape))
    db.execute(
        "INSERT INTO entry (name, shape, used_s) VALUES (?, ?, ?)"
        " ON CONFLICT (name) DO UPDATE SET used_s = excluded.used_s",
        (name, shape, time.time()),
    )
    return int(db.execute("SELECT id FROM entry WHERE name = ?", (name,)).fetchone()[0])


def _name(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


def _names(media: Media) -> tuple[str, str, str, str]:
    """The values that `_OWN_AND_TWINS` takes."""
    name = _name("ladder", media.key, media.media_url)
    return name, _shape(media), files_digest(media), name


def _table_names(mpd_url: str) -> list[str]:
    """With the query, which may name the video, and without, since it may be a token that changes."""
    url = mpd_url.partition("#")[0]
    return [_name("table", one) for one in dict.fromkeys((url, url.partition("?")[0]))]


def _shape(media: Media) -> str:
    rungs = [(rung.id, round(rung.bitrate_bps), rung.width, rung.height, rung.codec) for rung in media.rungs]
    return _name(rungs, media.segment_count, round(media.duration_s(0), 3))


def _decode(effort: int, body: str, rung_count: int) -> Observation | None:
    """None for a damaged row, which is then simply measured again."""
    try:
        sizes, quality = json.loads(body)
        sound = (
            len(sizes) == len(quality) == rung_count
            and all(size is None or 0 < size < 1e15 for size in sizes)
            and all(score is None or 0 <= score <= 100 for score in quality)
        )
        return Observation(Effort(effort), tuple(sizes), tuple(quality)) if sound else None
    except (ValueError, TypeError):
        return None
