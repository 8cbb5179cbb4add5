"""Where `steadycast profile` keeps its table: in a file, in the proxy's store, or in both."""

import itertools
import shutil
from dataclasses import dataclass
from pathlib import Path

from steadycast.errors import SteadycastError
from steadycast.quality.curves.store import Store
from steadycast.quality.curves.table import Table, dump_table, parse_table, read_table, write_table


@dataclass
class Keeper:
    """`store` keeps the table under `mpd_url`, where a proxy for that origin looks for it."""

    path: Path | None
    store: Store | None
    mpd_url: str

    @property
    def place(self) -> str:
        places = [str(self.path)] if self.path else []
        return " and ".join(places + ([f"the store, {self.store.path}"] if self.store else []))

    def load(self) -> Table | None:
        if self.path and self.path.exists():
            return read_table(self.path)
        stored = self.store.load_table(self.mpd_url) if self.store else None
        return parse_table(stored, "the stored table") if stored else None

    def save(self, table: Table) -> None:
        if self.path:
            write_table(self.path, table)
        if self.store:
            self.store.save_table(self.mpd_url, dump_table(table))

    def back_up(self) -> Path | None:
        """Copies the file aside, under a name that is not taken, before other values replace it."""
        if not (self.path and self.path.is_file()):
            return None
        names = (self.path.with_name(f"{self.path.name}.{n}.bak") for n in itertools.count(1))
        backup = next(name for name in names if not name.exists())
        try:
            shutil.copyfile(self.path, backup)
        except OSError as error:
            raise SteadycastError(
                f"{backup}: cannot keep the earlier table there: {error.strerror}"
            ) from error
        return backup
