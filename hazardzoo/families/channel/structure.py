"""All that a channel model builds from its data and scheme, once."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, cast

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from hazardzoo import limits
from hazardzoo.arrays import Floats, Ints
from hazardzoo.core.model import Model
from hazardzoo.core.observations import Observations
from hazardzoo.core.specification import Choices, Specification
from hazardzoo.errors import DataError, HazardzooError, listing
from hazardzoo.families.channel.data.guess import Guess, guess
from hazardzoo.families.channel.gating.constraints import reachable
from hazardzoo.families.channel.gating.filters import given_taps, thinning
from hazardzoo.families.channel.gating.patch import Patch
from hazardzoo.families.channel.gating.scheme import Condition, Scheme
from hazardzoo.families.channel.gating.simulation import Recording
from hazardzoo.families.channel.parameters import Parameters
from hazardzoo.ops.forward import channel
from hazardzoo.ops.forward.layout import Chain, pack
from hazardzoo.ops.forward.op import channel_log_likelihood, forward_for
from hazardzoo.ops.kernel import Packed
from hazardzoo.priors.table import PriorTable


def sweep_frame(sweeps: Sequence[Floats]) -> pd.DataFrame:
    """Put sweeps in the long table that a saved fit holds."""
    numbers = np.repeat(np.arange(len(sweeps), dtype=np.int32), [len(s) for s in sweeps])
    return pd.DataFrame({"sweep": numbers, "current": np.concatenate(sweeps)})


class ChannelStructure:
    """The sweeps, the hidden chain, and the map from named values to its parameters.

    Attributes
    ----------
    conditions, condition_of
        The distinct (concentration, voltage) pairs, and each sweep's.
    voltages, voltage_of
        The distinct voltages, which have their own levels, and each condition's.
    taps, n_taps, order
        The filter (None if estimated), and how many earlier samples predict each sample.
    start
        Weights on the first state: zero where a sweep cannot start.
    thinning
        How many times too fast the record is sampled for its Bessel filter; 1 if it is not.
    lead
        Missing samples put before each sweep, so that its remembered history is at equilibrium.
    """

    def __init__(self, specification: Specification) -> None:
        self.specification, self.arguments = specification, specification.arguments
        given, frame, choices = self.arguments, specification.data, specification.choices
        self.scheme, self.dt, self.noise = Scheme(**given["scheme"]), given["dt"], given["noise"]
        ends = np.flatnonzero(np.diff(frame["sweep"].to_numpy())) + 1
        self.sweeps: list[Floats] = np.split(frame["current"].to_numpy(), ends)
        self.longest = max(map(len, self.sweeps))
        self.patch = Patch(self.scheme.class_of, self.scheme.edges, given["channels"])
        self._find_conditions()
        self._find_start()
        self._find_filter()
        history = self.order + self.n_taps - 1
        size = len(self.patch.counts) * len(self.patch.mix) ** history
        if size > (limit := limits.HIDDEN_STATES):
            raise HazardzooError(
                f"Remembering {history} samples makes {size:,} hidden states; the limit is "
                f"{limit:,}. Lower `order`, or shorten the filter by keeping fewer samples "
                "(`Sweeps.decimate`)."
            )
        self.chain = Chain.of(self.patch.level_of, self.patch.possible, history)
        self.lead = history if self.at_equilibrium else 0
        guesses = choices.decide("guesses", self._guesses)
        self.notes = [self._direction(voltage, found) for voltage, found in enumerate(guesses)]
        self.doubts = [note for note, g in zip(self.notes, guesses, strict=True) if g["doubtful"]]
        if missing := int(frame["current"].isna().sum()):
            self.notes.append(f"{missing:,} missing samples advance the chain with no emission.")
        bessel = given["bessel"]
        self.thinning = max(
            thinning(bessel, self.dt, g["sd"], np.ptp(g["levels"])) for g in guesses
        )
        by_voltage = {voltage: self.sweeps_at(k) for k, voltage in enumerate(self.voltages)}
        duration = self.longest * self.dt
        self.parameters = Parameters(
            self.scheme, given, guesses, self.conditions, by_voltage, duration, self.order
        )
        self.has_baseline = max(self.parameters.offsets.max(), self.parameters.drifts.max()) >= 0
        self.mechanism = self._mechanism()
        self.packed = self.pack(self.sweeps)

    @property
    def graph(self) -> Callable[..., TensorVariable]:
        return channel_log_likelihood(forward_for(self.packed.ints))

    @property
    def data(self) -> Sequence[Floats | Ints]:
        return [*self.packed, *self.mechanism]

    @property
    def has_sweep_baselines(self) -> bool:
        """Whether a sweep has parameters that no other sweep says anything about."""
        return "sweep" in (self.arguments["baseline"], self.arguments["drift"])

    @property
    def is_steady(self) -> bool:
        """Whether the open probability is the same at all times in all sweeps of one voltage."""
        return self.at_equilibrium and len(self.conditions) == len(self.voltages)

    def sweeps_at(self, voltage: int) -> list[int]:
        """List the sweeps at one of `voltages`, which is given by its position."""
        return np.flatnonzero(self.voltage_of[self.condition_of] == voltage).tolist()

    def sweeps_in(self, condition: int) -> list[int]:
        return np.flatnonzero(self.condition_of == condition).tolist()

    def flattened(self, values: Floats, voltage: int) -> list[Floats]:
        """Return the sweeps at one voltage, less their baselines and their missing samples."""
        flat = (self.sweeps[i] - self.baseline(values, i) for i in self.sweeps_at(voltage))
        return [sweep[~np.isnan(sweep)] for sweep in flat]

    def step(self, values: Floats, voltage: int) -> float:
        """Return what one channel adds to the current in its largest class, with its sign."""
        levels = values[self.parameters.levels[voltage]]
        return float(max(levels - levels[0], key=abs))

    def default_priors(self) -> PriorTable:
        return self.parameters.priors

    def starts(self) -> Sequence[Floats]:
        return self.parameters.starts()

    def rebuilt(
        self, sweeps: Sequence[Floats] | None = None, *, guess_again: bool = False, **arguments: Any
    ) -> "ChannelStructure":
        """Return the same model and choices, of other currents or with some other arguments."""
        old = self.specification
        data = old.data if sweeps is None else sweep_frame(sweeps)
        choices = Choices(old.choices.made)
        if guess_again:
            del choices.made["guesses"]
        specification = Specification(old.factory, old.arguments | arguments, data, choices)
        return ChannelStructure(specification)

    def _find_conditions(self) -> None:
        blank = [None] * len(self.sweeps)
        columns = (self.arguments[name] or blank for name in ("concentration", "voltage"))
        pairs = list(map(Condition, *columns))
        self.conditions = sorted(set(pairs))
        self.condition_of: Ints = np.array([self.conditions.index(pair) for pair in pairs])
        self.voltages = list(dict.fromkeys(voltage for _, voltage in self.conditions))
        self.voltage_of: Ints = np.array([self.voltages.index(v) for _, v in self.conditions])

    def _find_start(self) -> None:
        scheme, start = self.scheme, self.arguments["start"]
        self.at_equilibrium, self.free_start = start == "equilibrium", start == "free"
        follows, states = reachable(scheme.allowed), np.array(scheme.states)
        if self.at_equilibrium and not follows.all():
            raise DataError(
                f"At equilibrium {listing(states[~follows.all(axis=0)].tolist())} cannot be "
                "reached, because the channel never returns there. Add the way back; or, for "
                "sweeps that follow a step, give start='free' or the state that they start in."
            )
        if self.at_equilibrium and any(c == 0 for c, _ in self.conditions):
            unbound = reachable(scheme.arrange(np.where(scheme.binding, 0.0, 1.0)) > 0)
            if not unbound.all(axis=0).any():
                raise DataError(
                    "At concentration 0 the scheme has no one equilibrium. Give `start`."
                )
        self.start = np.ones(len(states))
        if not self.at_equilibrium and not self.free_start:
            self.start = scheme.start_weights(start)
        if len(never := states[~follows[self.start > 0].any(axis=0)]):
            raise DataError(
                f"{listing(never.tolist())} cannot be reached from start={start!r}. Remove it from "
                "the scheme, or add a transition into it."
            )

    def _find_filter(self) -> None:
        given, choices = self.arguments, self.specification.choices
        self.taps: Floats | None = None
        if isinstance(given["taps"], Integral):
            self.n_taps = int(given["taps"])
        else:
            self.taps = choices.decide(
                "taps", lambda: given_taps(given["taps"], given["bessel"], given["poles"], self.dt)
            )
            self.n_taps = len(self.taps)
        usual = {"white": 0, "ar": 1, "filtered": min(2, 2 * (self.n_taps - 1))}[self.noise]
        self.order: int = choices.decide("order", lambda: given["order"] or usual)

    def _guesses(self) -> list[Guess]:
        given = self.arguments
        return [
            guess(
                [self.sweeps[i] for i in self.sweeps_at(group)],
                len(self.scheme.classes),
                self.patch.channels,
                given["openings"][self.sweeps_at(group)[0]] if given["openings"] else None,
                given["baseline"],
                given["drift"],
                self.is_steady,
            )
            for group in range(len(self.voltages))
        ]

    def where(self, voltage: int) -> str:
        """Name one of `voltages` for a message, if the sweeps have any."""
        return "" if self.voltages == [None] else f" at voltage {self.voltages[voltage]:g}"

    def _direction(self, voltage: int, found: Guess) -> str:
        way = "up" if found["upward"] else "down"
        return (
            f"Openings{self.where(voltage)} are taken to go {way}, from about "
            f"{found['levels'][0]:.3g} to {found['levels'][-1]:.3g}."
        )

    def _mechanism(self) -> Packed:
        scheme, named = self.scheme, self.parameters
        n_rates, width = len(scheme.edges), len(scheme.parameters) + len(named.odds)
        exponents = np.zeros((len(self.conditions), n_rates + len(scheme.states), width))
        factors = np.zeros(exponents.shape[:2])
        for k, condition in enumerate(self.conditions):
            rates, exponents[k, :n_rates, : len(scheme.parameters)] = scheme.linear_form(*condition)
            factors[k] = np.append(rates * self.dt, self.start)
        if self.free_start:
            exponents[:, n_rates + 1 + np.arange(len(named.odds)), named.odds] = 1
        logged = np.ones(width, bool)
        logged[len(scheme.free_rates) : len(scheme.parameters)] = False
        constants = np.empty(0) if self.taps is None else self.taps[1:]
        shared = [*(len(named.priors) + np.arange(len(constants))), *named.noise]
        inputs = [[*named.levels[v], *named.sds[v], *shared] for v in self.voltage_of]
        # The kernel counts time from the first lead sample; a drift is 0 at the first real one.
        places = np.column_stack([named.offsets, named.drifts, named.drifts, named.drifts])
        weights = (places >= 0) * np.array([1, -self.lead * self.dt, self.dt, 0])
        kept = slice(None if self.has_baseline else 0)
        return channel.pack_mechanism(
            logged=logged,
            exponents=exponents,
            factors=factors,
            moves=self.patch.moves,
            counts=self.patch.counts,
            ways=np.empty(0) if self.at_equilibrium else self.patch.ways,
            inputs=np.array(inputs),
            constants=constants,
            mix=self.patch.mix,
            n_taps=self.n_taps,
            order=self.order,
            baseline_of=np.maximum(places, 0)[kept],
            baseline_weights=weights[kept],
        )

    def pack(self, sweeps: Sequence[Floats]) -> Packed:
        led = [np.append(np.full(self.lead, np.nan), sweep) for sweep in sweeps]
        baseline = self.has_baseline
        return pack(self.chain, led, self.condition_of, order=self.order, baseline=baseline)

    def log_likelihood(self, values: Floats, packed: Packed | None = None) -> Floats:
        """Return each sweep's log likelihood."""
        data = self.packed if packed is None else packed
        return forward_for(data.ints).kernel(self.chain_parameters(values), np.empty(0), *data)[2]

    def chain_parameters(self, values: Floats) -> Floats:
        return channel.parameters_or_pullback(values, np.empty(0), *self.mechanism)

    def start_probabilities(self, values: Floats) -> Floats | None:
        """Return one channel's, for values with any leading dimensions; None at equilibrium."""
        if self.at_equilibrium:
            return None
        weights = np.tile(self.start, (*values.shape[:-1], 1))
        if self.free_start:
            weights[..., 1:] = values[..., self.parameters.odds]
        return weights / weights.sum(axis=-1, keepdims=True)

    def recording(self, values: Floats, condition: int) -> Recording:
        named, voltage = self.parameters, self.voltage_of[condition]
        noise = values[named.noise]
        return Recording(
            self.patch,
            self.scheme.generators(values, self.conditions[condition]) * self.dt,
            self.start_probabilities(values),
            values[named.levels[voltage]],
            values[named.sds[voltage]],
            np.append(1 - noise.sum(), noise) if self.taps is None else self.taps,
            noise if self.noise == "ar" else np.empty(0),
        )

    def baseline(self, values: Floats, sweep: int) -> Floats:
        """Return what a sweep's offset and drift add to the levels."""
        places = [self.parameters.offsets[sweep], self.parameters.drifts[sweep]]
        offset, drift = np.append(values, 0.0)[places]
        return offset + drift * self.dt * np.arange(len(self.sweeps[sweep]))

    def simulate(self, values: Floats, rng: np.random.Generator) -> list[Floats]:
        """Draw sweeps like the data's, with the same samples missing."""
        drawn = list(self.sweeps)
        for condition in range(len(self.conditions)):
            members = self.sweeps_in(condition)
            lengths = [len(self.sweeps[i]) for i in members]
            currents = self.recording(values, condition).draw(lengths, rng)
            for i, current in zip(members, currents, strict=True):
                drawn[i] = np.where(np.isnan(drawn[i]), np.nan, current + self.baseline(values, i))
        return drawn


def structure_of(holder: Model[Any] | Observations) -> ChannelStructure:
    """Give the structure of a channel model, or of its observations, its full type."""
    return cast(ChannelStructure, holder.structure)
