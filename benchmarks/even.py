"""Evenly spaced calls to `LegS`, beside loops over tables and the speed of memory."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks import baselines
from benchmarks.harness import Case, Contender, Target, relative_error
from benchmarks.workload import Shape, Workload, against, of_last_row
from hippo_torch import LegS, quadrature_weights, reference
from hippo_torch._common.schemes import SCHEMES
from hippo_torch._runtime import buffers


@dataclass
class Suite(Workload):
    """Builds the cases for a device. `paths` names the backends to time; the targets are the CPU's."""

    paths: dict[str, str]
    peer_module: Any = None
    peer_loop: Any = None

    def cases(self) -> Iterator[tuple[str, Callable[[], Case]]]:
        """Each case's group, and how to build it: one at a time, since some hold large tables."""
        wide, deep, single = (self.shape(*shape) for shape in [(1024, 256, 64), (1024, 64, 256), (4096, 1, 64)])
        for shape, speedup in (wide, 7), (deep, 14):
            yield "forward", partial(self.forward, shape, "bilinear", speedup, 2)
            yield "backward", partial(self.backward, shape, speedup)
        yield "forward", partial(self.forward, single, "bilinear", 40, None)
        for method in "zoh", "foh":
            yield "forward", partial(self.forward, wide, method, 2, None)
        yield "forward", partial(self.forward, deep, "foh", 1, None)
        yield "last", partial(self.last_state, wide)
        yield "last", partial(self.new_lengths, wide)
        yield "last", partial(self.long_signal, self.shape(10**6, 1, 256))
        for shape in wide, deep:
            yield "layouts", partial(self.layouts, shape)
        yield "step", partial(self.step, single)
        yield "scaling", partial(self.scaling, wide, "bilinear")
        yield "scaling", partial(self.scaling, self.shape(512, 256, 32), "foh")

    def forward(self, shape: Shape, method: str, speedup: float, of_fill: float | None) -> Case:
        length, sequences, order = shape
        x = self.noise(sequences, length)
        columns, error = x.T.contiguous(), against(x[-1], order, method)
        contenders = {
            name: Contender(partial(LegS(order, method, backend=backend), x), lambda c: error(c[-1]))
            for name, backend in self.paths.items()
        }
        targets = [Target(name, "table loop", 1 / speedup) for name in contenders]
        targets += [Target(name, "fill", of_fill) for name in contenders if of_fill]
        if not SCHEMES[method].rule and "dense" not in contenders:
            contenders["dense"] = Contender(partial(LegS(order, method, backend="dense"), x), of_last_row(error))
            targets.append(Target("ours", "dense"))
        loop = baselines.TableLoop(length, order, method, self.device)
        contenders["table loop"] = Contender(partial(loop, columns), lambda c: error(c[:, -1]), 1e-4)
        contenders["fill"] = Contender(partial(baselines.fill, (sequences, length, order), self.device), None)
        if self.device.type != "cpu":
            contenders["copy"] = Contender(baselines.fill((sequences, length, order), self.device).clone, None)
            contenders["GRU"] = Contender(partial(self._gru(order).requires_grad_(False), x[..., None]), None)
        if of_fill:
            first = next(iter(contenders.values()))
            contenders["ours, fresh memory"] = Contender(partial(_in_fresh_memory, first.run), first.error)
            targets.append(Target("ours, fresh memory", "fill", of_fill))
        if self.peer_module and method == "bilinear":
            module = self.peer_module(order, length)
            theirs = against(nn.functional.pad(x[-1], (1, 0)), order, "approx_bilinear", slice(1, None))
            for name, fast in ("hippo-code", False), ("hippo-code, fast=True", True):
                contenders[name] = Contender(partial(module, columns, fast), lambda c: theirs(c[:, -1]), 1e-4)
                targets += [Target(ours, name) for ours in contenders if ours.startswith("ours")]
        return Case(f"all states {shape}, {method}", contenders, targets, 4 * length * sequences * order)

    def backward(self, shape: Shape, speedup: float) -> Case:
        length, sequences, order = shape
        x, cotangent = self.noise(sequences, length).requires_grad_(), self.noise(sequences, length, order)
        # The gradient's product with any signal equals the cotangent's with that signal's states.
        probes = torch.randn(length, 8, dtype=torch.float64)
        states = torch.from_numpy(reference.recurrence(probes, order))
        expected = torch.einsum("lpn,ln->p", states, cotangent[-1].cpu().double())

        def gradient(layer: Callable[[Tensor], Tensor], x: Tensor, cotangent: Tensor) -> Tensor:
            return torch.autograd.grad(layer(x), x, cotangent)[0]

        def error(row: Tensor) -> float:
            return relative_error(row.cpu().double() @ probes, expected)

        contenders = {
            name: Contender(partial(gradient, LegS(order, backend=backend), x, cotangent), lambda g: error(g[-1]))
            for name, backend in self.paths.items()
        }
        targets = [Target(name, "table loop", 1 / speedup) for name in contenders]
        loop = baselines.TableLoop(length, order, "bilinear", self.device)
        columns = x.detach().T.contiguous().requires_grad_()
        run = partial(gradient, loop, columns, cotangent.transpose(0, 1).contiguous())
        contenders["table loop"] = Contender(run, lambda g: error(g[:, -1]), 1e-4)
        if self.device.type != "cpu":
            gru = self._gru(order)
            contenders["GRU"] = Contender(partial(gradient, lambda x: gru(x[..., None])[0], x, cotangent), None)
        return Case(f"forward + backward {shape}", contenders, targets, 8 * length * sequences * order)

    def last_state(self, shape: Shape) -> Case:
        length, sequences, order = shape
        x, contenders = self.noise(sequences, length), {}
        for method, scheme in SCHEMES.items():
            # The reference cannot pass forward Euler's early growth, but a lower order is a prefix of a higher one.
            error = _last_against(x, min(order, 8) if scheme.explicit else order, method)
            contenders[method] = Contender(partial(LegS(order, method, return_sequences=False), x), error)
        targets = [Target(name, "matrix product", 2) for name in contenders]
        product = partial(torch.mm, x, quadrature_weights(length, order, device=self.device))
        contenders["matrix product"] = Contender(product, _last_against(x, order, "bilinear"))
        return Case(f"last state {shape}", contenders, targets)

    def new_lengths(self, shape: Shape) -> Case:
        length, sequences, order = shape
        x, contenders, targets = self.noise(sequences, length), {}, []
        for method, whole in itertools.product(("bilinear", "foh"), (True, False)):
            layer, name = LegS(order, method, return_sequences=whole), f"{method}, {'all' if whole else 'last'}"
            error = against(x[-1], order, method, slice(None) if whole else -1)
            contenders[name] = Contender(partial(layer, x), of_last_row(error))
            lengths = itertools.cycle(range(length, length - length // 16, -1))
            run = partial(lambda layer, lengths: layer(x[:, : next(lengths)]), layer, lengths)
            contenders[f"{name}, new length"] = Contender(run, contenders[name].error)
            targets.append(Target(f"{name}, new length", name))
        return Case(f"a new length on every call {shape}", contenders, targets)

    def long_signal(self, shape: Shape) -> Case:
        length, _, order = shape
        x = self.noise(length + 1000)
        host = x.cpu().numpy()
        # The reference is too slow at this length, so it vouches for the scalar loop in float64.
        opening = torch.from_numpy(baselines.scalar_loop(host[:200].astype(np.float64), order))
        assert against(x[:200], order, "bilinear", -1)(opening) < 1e-10
        expected = torch.from_numpy(baselines.scalar_loop(host[:length].astype(np.float64), order))
        error = partial(relative_error, expected=expected)
        contenders, targets = {}, []
        for name, backend in self.paths.items():
            layer, lengths = LegS(order, return_sequences=False, backend=backend), itertools.count(length)
            contenders[name] = Contender(partial(lambda layer, n: layer(x[: next(n)]), layer, lengths), error)
            targets.append(Target(name, "scalar loop", 1 / 15))
        run = partial(baselines.scalar_loop, host[:length], order)
        contenders["scalar loop"] = Contender(run, lambda c: error(torch.from_numpy(c)), 1e-2)
        if self.peer_loop:
            theirs = LegS(order, "approx_bilinear", return_sequences=False)(x[:length].double())
            run = partial(self.peer_loop, x[:length], order)
            contenders["hippo-code, C++"] = Contender(run, partial(relative_error, expected=theirs), 1e-1)
            targets.append(Target("ours", "hippo-code, C++"))
        return Case(f"last state {shape}, a length never seen", contenders, targets)

    def layouts(self, shape: Shape) -> Case:
        length, sequences, order = shape
        x = self.noise(sequences, length)
        error, layer = against(x[-1], order, "bilinear"), LegS(order)
        channels = x.view(-1, 8, length).mT.contiguous()
        contenders = {
            "batch first": Contender(partial(layer, x), lambda c: error(c[-1])),
            "time first": Contender(
                partial(LegS(order, batch_first=False), x.T.contiguous()), lambda c: error(c[:, -1])
            ),
            "8 channels": Contender(partial(layer, channels), lambda c: error(c[-1, :, -1])),
        }
        targets = [Target(name, "batch first", 1.25) for name in ("time first", "8 channels")]
        return Case(f"layouts {shape}", contenders, targets, 4 * length * sequences * order)

    def step(self, shape: Shape) -> Case:
        length, sequences, order = shape
        x = self.noise(length, sequences)
        error, layer, samples = against(x[:, 0], order, "bilinear", -1), LegS(order), x.unbind()

        def stream() -> Tensor:
            state = None
            for sample in samples:
                c, state = layer.step(sample, state)
            return c

        loop = partial(baselines.TableLoop(length, order, "bilinear", self.device), x)
        contenders = {
            "ours": Contender(stream, lambda c: error(c[0]), steps=length),
            "table loop": Contender(loop, lambda c: error(c[-1, 0]), 1e-4, steps=length),
        }
        return Case(f"one step, order {order}", contenders, [Target("ours", "table loop", 2)])

    def scaling(self, shape: Shape, method: str) -> Case:
        length, sequences, order = shape
        shapes = {
            "base": shape,
            "10x length": (10 * length, sequences, order),
            "10x sequences": (length, 10 * sequences, order),
            "10x order": (length, sequences, 10 * order),
        }
        contenders = {}
        for name, (length, sequences, order) in shapes.items():
            x = self.noise(sequences, length)
            # Large outputs never reuse memory, so the small one must not either.
            run = partial(_in_fresh_memory, partial(LegS(order, method), x))
            contenders[name] = Contender(run, of_last_row(against(x[-1], order, method)))
        targets = [
            Target(name, "base", None if (name, method) == ("10x order", "foh") else 12) for name in list(shapes)[1:]
        ]
        return Case(f"scaling from {shape}, {method}", contenders, targets)

    def _gru(self, size: int) -> nn.GRU:
        return nn.GRU(1, size, batch_first=True, device=self.device)


def _in_fresh_memory(run: Callable[[], Tensor]) -> Tensor:
    buffers.release()
    return run()


def _last_against(x: Tensor, order: int, method: str) -> Callable[[Tensor], float]:
    error = against(x[-1], order, method, -1)
    return lambda c: error(c[-1, :order])
