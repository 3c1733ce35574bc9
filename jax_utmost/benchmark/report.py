"""What a part is told, what it answers, and the rows that are made of that."""

from typing import NamedTuple

from jax_utmost.common.tables import Table


class Order(NamedTuple):
    task: str
    device: str
    fused: bool
    batches: list[int]  # the numbers of scenarios, from the largest down
    seconds: float  # after which it begins no further batch


class Timing(NamedTuple):
    scenarios: int
    rate: float  # scenarios a second, through the public function
    compile_seconds: float  # what the first call took longer
    sound: bool  # whether every scenario has a value, and NumPy finds the same for its design
    sizes: list[float]  # of the first scenarios
    notes: list[str]  # its warnings


class Row(NamedTuple):
    """The figures are for the largest batch, and None if it did not end."""

    device: str
    task: str
    fused: bool
    rate: float | None
    compile_seconds: float | None
    agrees: bool
    rates: dict[int, float]  # by the scenarios in a batch
    wins_from: int | None  # for a GPU, the least batch from which it beats the CPU's faster way
    error: str | None
    notes: list[str]

    @property
    def label(self) -> str:
        return f"{self.device}, {'fused' if self.fused else 'XLA'}"


class Report(NamedTuple):
    devices: dict[str, str]  # what each one is
    versions: dict[str, str]
    rows: list[Row]

    @property
    def passed(self) -> bool:
        return all(row.agrees for row in self.rows)

    def tables(self) -> list[Table]:
        lines = [
            [
                row.task,
                row.label,
                "" if row.rate is None else f"{row.rate:,.0f}",
                "" if row.compile_seconds is None else f"{row.compile_seconds:.1f} s",
                "crashed" if row.error else "agree" if row.agrees else "DIFFER",
            ]
            for row in self.rows
        ]
        header = ["task", "kernels", "scenarios a second", "compiling", "answers"]
        facts = [[name, kind] for name, kind in self.devices.items()]
        for row in self.rows:
            words = [*row.notes, *filter(None, [row.error])]
            if row.device != "cpu" and len(row.rates) > 1:
                never = f"does not beat the CPU in batches of up to {max(row.rates):,}"
                words.append(f"beats the CPU from {row.wins_from:,} on" if row.wins_from else never)
            facts += [[f"{row.task}; {row.label}", each] for each in words]
        return [Table("", header, lines), Table("", [], facts)]
