"""Compile every kernel for NVIDIA cards that need not be there, and estimate the rates on them.

It needs a CUDA build of JAX, and the package nvidia-cuda-nvdisasm. Nothing runs on a card:
launches, memory and bytes are facts about the programs, and the rates are estimates.
"""

import functools
import re
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import jax_utmost as ju
from benchmarks import harness, machine_code
from jax_utmost.analysis.environment import Environment
from jax_utmost.analysis.objective import Objective
from jax_utmost.directions.blocks import tier_of
from jax_utmost.directions.host_driver import Stages, batch_of
from jax_utmost.directions.options import check_options
from jax_utmost.directions.search import runs
from jax_utmost.directions.search.plan import Kind, Round
from jax_utmost.directions.validation import check_problem
from jax_utmost.engine import devices, kernels, xla
from jax_utmost.engine.fused import gpu
from jax_utmost.engine.fused.calls import Fusion
from jax_utmost.geometry.region import Region
from jax_utmost.placement.constraints import Constraints
from jax_utmost.placement.mounted import free_boxes
from jax_utmost.placement.problem import PlacementProblem
from jax_utmost.placement.site import OpenSite
from jax_utmost.search import descender
from jax_utmost.search.runs import Jobs, descend

LAUNCH, WAIT = 3e-6, 15e-6  # seconds for a launch, and for a value that the host waits for
PCIE = 12e9  # bytes a second
# Sensors, criterion and scenarios.
CASES = (6, "A", 1), (6, "A", 10**6), (6, "E", 10**6), (256, "A", 10**4), (2000, "A", 100)
FUSED_CASES = (6, "A"), (6, "E"), (9, "A"), (16, "A")


class Card(NamedTuple):
    """From NVIDIA's data sheets; the A100 and H100 are the 80 GB SXM models."""

    name: str
    capability: tuple[int, int]
    cores: int
    units: int  # FP32 units in a core
    threads: int  # resident in a core
    shared_kib: tuple[int, int]  # of a core, and the most for one block
    cache_mib: int
    clock_ghz: float
    memory: float
    bandwidth: float
    fp64: float

    def device(self):
        from jax.experimental import topologies

        facts = (
            "cuda_compute_capability {{ major: {} minor: {} }} ".format(*self.capability)
            + f"core_count: {self.cores} fpus_per_core: {self.units} "
            f"threads_per_core_limit: {self.threads} clock_rate_ghz: {self.clock_ghz} "
            f"device_memory_size: {self.memory:.0f} memory_bandwidth: {self.bandwidth:.0f} "
            f"l2_cache_size: {self.cache_mib << 20} shared_memory_per_block: {48 << 10} "
            f"shared_memory_per_core: {self.shared_kib[0] << 10} "
            f"shared_memory_per_block_optin: {self.shared_kib[1] << 10} "
            "threads_per_block_limit: 1024 threads_per_warp: 32 registers_per_core_limit: 65536 "
            "registers_per_block_limit: 65536 block_dim_limit_x: 2147483647 "
            "block_dim_limit_y: 65535 block_dim_limit_z: 65535"
        )
        config = f'platform_name: "CUDA" device_description_str: "{self.name}" '
        config += f"gpu_device_info {{{facts}}}"
        return topologies.get_topology_desc(
            self.name, "cuda", target_config=config, topology="1x1x1"
        ).devices[0]


CARDS = {
    "T4": Card("T4", (7, 5), 40, 64, 1024, (64, 64), 4, 1.59, 15.8e9, 320e9, 0.254e12),
    "A100": Card("A100", (8, 0), 108, 64, 2048, (164, 163), 40, 1.41, 85e9, 2039e9, 9.7e12),
    "H100": Card("H100", (9, 0), 132, 128, 2048, (228, 227), 50, 1.98, 85e9, 3352e9, 33.5e12),
}


def kernels_of_solve(count, criterion, scenarios, memory=np.inf, dtype="float64", fused=False):
    """The tiling on a GPU, and each stage with the shapes of its arguments."""
    problem = check_problem(ju.TOA(np.eye(count)[None]), criterion, 3)
    options = check_options(count, dtype=dtype, device="cpu", fused=fused)
    problem, tiling = tier_of(problem, options, scenarios, "gpu", memory)
    stages = Stages(problem, options, tiling)
    shared, used, batch, found = (
        stages.host_shared,
        np.int32(1),
        batch_of(Round(Kind.RANDOM, 1), 0, 0, 0, 0, 1),
        {},
    )

    def shapes(name, *arguments):
        stage = getattr(stages, name)
        found[name] = stage.kernel.function, (np.asarray(stage.numbers), *arguments)
        with xla.plain_settings():
            return jax.eval_shape(found[name][0], *found[name][1])

    block = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((tiling.block, *problem.cores[0]), float), problem.given
    )
    own, state = shapes("prepare", block, shared, used)
    guide = shapes("tighten", shared, own, state, used)[1]
    starts = shapes("propose", shared, own, state, guide, batch)
    if runs.opening_steps(stages.static):
        shapes("open", shared, own.factor, state, starts, batch)
    shapes("choose", state, starts, shapes("finish", shared, own, state, starts, batch), batch)
    shapes("check", shared, own, state, used, np.float64(1))
    shapes("surround", shared, own, state, used)
    shapes("report", shared, own, state, np.True_, used)
    return tiling, found


def kernels_of_place():
    """The general search, for a hybrid under E at the worst target, with a least spacing."""
    models, room = [ju.TDOA(np.eye(8) + 0.1), ju.AOA(sigma=0.1)], ju.Box([0, 0, 0], [9, 6, 3])
    targets = ju.Box([1, 1, 1], [8, 5, 2]).grid([10, 10, 3])
    limits = Constraints(room.walls(), np.empty((0, 3)), {}, (), 1.0, 0.0, 0.0, 0.0)
    objective = Objective.of(len(targets), "E", "worst")
    site = PlacementProblem(models, targets, Environment(), objective, limits, Region(targets))
    problem = OpenSite(site, 8, free_boxes(limits, 4), 2).problem(sampled=False)
    shared, tiling = descender.layout(problem, "gpu", 16e9)
    starts = problem.space.draw([0], tiling.jobs)
    jobs = Jobs(starts, None, np.zeros(tiling.jobs), np.int32(0), np.int32(tiling.jobs))
    return {"descend": (functools.partial(descend, problem, tiling), (shared, jobs))}


class Cost(NamedTuple):
    """Of one pass through a stretch of a program, with the loops of known length in it."""

    launches: float
    copies: float
    traffic: float  # bytes that its kernels read and write
    loops: list  # the bodies of the loops whose length the host must wait for


def _bytes(text):
    sizes = {"pred": 1, "8": 1, "16": 2, "32": 4, "64": 8}
    arrays = re.findall(r"\b(pred|[fsu](\d+))\[([\d,]*)\]", text)
    return sum(
        sizes[bits or kind] * np.prod([int(n) for n in shape.split(",") if n])
        for kind, bits, shape in arrays
    )


def _cost(programs, name):
    results = dict(re.findall(r"(%\S+) = (\(.*?\)|\S+) [\w-]+\(", programs[name]))
    sums, loops = np.zeros(3), []
    for line in programs[name].splitlines():
        if launch := re.search(r"= (.*?) (fusion|custom-call|copy)\((.*?)\)", line):
            reads = (_bytes(results.get(each, "")) for each in re.findall(r"%[\w.-]+", launch[3]))
            sums += launch[2] != "copy", launch[2] == "copy", _bytes(launch[1]) + sum(reads)
        elif called := re.search(r"(?: while\(.*body| call\(.*to_apply)=%([\w.-]+)", line):
            inner, known = (
                _cost(programs, called[1]),
                re.search(r'known_trip_count":\{"n":"(\d+)', line),
            )
            if " while(" in line and not known:
                loops.append(inner)
                continue
            sums += np.array(inner[:3]) * (int(known[1]) if known else 1)
            loops += inner.loops
    return Cost(*sums.tolist(), loops)


def compiled_for(card, function, arguments, fusion=None):
    sharding = jax.sharding.SingleDeviceSharding(card.device())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments
    )
    with xla.plain_settings():
        compiled, seconds = harness.timed(
            xla.compile_lowered,
            kernels.lower(function, "gpu", *shapes, fusion=fusion),
            "gpu",
            False,
        )
    text, memory = compiled.as_text(), compiled.memory_analysis()
    programs = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    cost = innermost = _cost(programs, re.search(r"^ENTRY %(\S+)", text, re.M)[1])
    depth = 0
    while innermost.loops:
        innermost, depth = max(innermost.loops, key=lambda each: each.launches), depth + 1
    row = {
        "launches": cost.launches,
        "waiting_loops": depth,
        "scratch_mb": memory.temp_size_in_bytes / 1e6,
        "arguments_mb": (memory.argument_size_in_bytes + memory.output_size_in_bytes) / 1e6,
        "compile_s": seconds,
    }
    return row, cost, innermost, memory


def _steps(count, criterion, runs):
    """On the CPU: the steps of each run of a first round."""
    root = np.random.default_rng(0).normal(size=(runs, count, count + 2))
    design = ju.solve(ju.TOA(root @ root.mT), criterion, starts=1, certify=False, device="cpu")
    return design.iterations


def _seconds(card, cost):
    """The longer of a stretch's launches and its traffic over the bandwidth."""
    return max((cost.launches + cost.copies) * LAUNCH, cost.traffic / card.bandwidth) + WAIT


def estimate(card, tiling, costs, steps, moved):
    """Single starts a second, if a block steps until 99.9 % of its runs have ended."""
    seconds = functools.partial(_seconds, card)
    (outer,), passes = costs["finish"].loops, np.ceil(np.quantile(steps, 0.999) / tiling.stride)
    stages = sum(
        seconds(costs[name]) for name in costs if name not in ("check", "tighten", "surround")
    )
    return tiling.block / (
        stages + seconds(outer) + passes * seconds(outer.loops[0]) + moved / PCIE
    )


def fused_solve(report, card, count, criterion):
    """Each stage of a single start is its fused kernel, and then what XLA does around that."""
    case = {"card": card.name, "sensors": count, "criterion": criterion}
    tiling, stages = kernels_of_solve(count, criterion, 10**6, 0.75 * card.memory, fused=True)
    steps = _steps(count, criterion, tiling.block) - runs.OPENING_STEPS
    own = devices.Card(card.cores, card.shared_kib[1] << 10)
    working, moved = 0, {}
    for name in ("prepare", "propose", "open", "finish", "choose", "report"):
        with mock.patch.object(gpu, "call", wraps=gpu.call) as calls:
            _, cost, _, memory = compiled_for(card, *stages[name], fusion := Fusion(own))
        assert not fusion.refusals
        working += _seconds(card, cost)
        moved[name] = memory
        for launch, _ in (call.args for call in calls.call_args_list):
            code = machine_code.assembled(launch.source, card.capability)
            seconds, passes = machine_code.seconds(card, launch, code, steps)
            working += seconds
            row = {"registers": code.registers, "stack": code.stack, "shared": launch.shared}
            if name == "finish":
                row["idle_steps"] = 1 - steps.sum() / (passes * launch.blocks * launch.threads)
            report.add("fused_kernels", **case, kernel=name, **row, estimated_ms=1e3 * seconds)
    transfers = (
        moved["prepare"].argument_size_in_bytes / PCIE,
        moved["report"].output_size_in_bytes / PCIE,
    )
    report.add(
        "fused_solve",
        **case,
        block=tiling.block,
        estimated_ms_on_the_card=1e3 * working,
        estimated_ms_of_transfers=1e3 * sum(transfers),
        estimated_single_starts_a_second=tiling.block / (working + sum(transfers)),
        estimated_if_transfers_overlap=tiling.block / max(working, *transfers),
    )


def main():
    parser = harness.parser("gpu", __doc__)
    parser.add_argument("--cards", nargs="+", choices=list(CARDS), default=list(CARDS))
    options = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    report = harness.Report("gpu", options.output)
    for card in map(CARDS.get, options.cards):
        try:
            card.device()
        except Exception as error:
            raise SystemExit(f'this needs pip install ".[cuda12]": {error}') from None
        if not machine_code.tool("nvdisasm"):
            raise SystemExit("this needs pip install nvidia-cuda-nvdisasm")
        for count, criterion in FUSED_CASES[: 1 if options.quick else None]:
            fused_solve(report, card, count, criterion)
        for count, criterion, scenarios in CASES[1:2] if options.quick else CASES:
            case, costs, moved = (
                {"card": card.name, "sensors": count, "criterion": criterion},
                {},
                0,
            )
            tiling, stages = kernels_of_solve(count, criterion, scenarios, 0.75 * card.memory)
            for name, (function, arguments) in stages.items():
                row, costs[name], inner, memory = compiled_for(card, function, arguments)
                if row["waiting_loops"]:
                    steps = tiling.stride if name in ("finish", "tighten") else 1
                    row |= {
                        "launches_a_step": inner.launches / steps,
                        "copies_a_step": inner.copies / steps,
                    }
                moved += memory.argument_size_in_bytes * (
                    name == "prepare"
                ) + memory.output_size_in_bytes * (name == "report")
                report.add("kernels", **case, block=tiling.block, kernel=name, **row)
            rate = (
                estimate(
                    card, tiling, costs, _steps(count, criterion, 2**16 // count**2 + 4), moved
                )
                if count <= 256 and scenarios > 1
                else None
            )
            report.add(
                "solve",
                **case,
                block=tiling.block,
                to_and_from_host_mb=moved / 1e6,
                estimated_single_starts_a_second=rate,
            )
        for name, (function, arguments) in kernels_of_place().items():
            report.add(
                "place", card=card.name, kernel=name, **compiled_for(card, function, arguments)[0]
            )


if __name__ == "__main__":
    main()
