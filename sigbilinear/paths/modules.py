"""The functions on paths as modules. They hold their options, and no tensor."""

from torch import Tensor, nn

from sigbilinear.arguments import checks
from sigbilinear.kernels import logarithm
from sigbilinear.paths import checking, functions


class _Transform(nn.Module):
    _shown: tuple[str, ...]

    def __init__(self, depth: int, stream: bool, backend: str) -> None:
        super().__init__()
        self.depth = checks.whole_number("depth", depth)
        self.stream = bool(stream)
        self.backend = checks.one_of("backend", backend, checking.BACKENDS)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in self._shown)


class Signature(_Transform):
    """`signature` with these options."""

    _shown = "depth", "stream", "inverse", "scalar_term"

    def __init__(
        self,
        depth: int,
        stream: bool = False,
        inverse: bool = False,
        scalar_term: bool = False,
        *,
        backend: str = "auto",
    ) -> None:
        super().__init__(depth, stream, backend)
        self.inverse = bool(inverse)
        self.scalar_term = bool(scalar_term)

    def forward(self, path: Tensor, basepoint: bool | Tensor = False, initial: Tensor | None = None) -> Tensor:
        return functions.signature(
            path, self.depth, self.stream, basepoint, self.inverse, initial, self.scalar_term, backend=self.backend
        )


class LogSignature(_Transform):
    """`logsignature` with these options."""

    _shown = "depth", "stream", "inverse", "mode"

    def __init__(
        self, depth: int, stream: bool = False, inverse: bool = False, mode: str = "words", *, backend: str = "auto"
    ) -> None:
        super().__init__(depth, stream, backend)
        self.inverse = bool(inverse)
        self.mode = checks.one_of("mode", mode, logarithm.MODES)

    def prepare(self, in_channels: int) -> None:
        """List the words for paths of so many channels now, which the first call would do otherwise."""
        channels = checks.whole_number("in_channels", in_channels)
        checking.require_room(channels, self.depth, 0)
        logarithm.program(channels, self.depth, self.mode, self.mode != "expand")

    def forward(self, path: Tensor, basepoint: bool | Tensor = False) -> Tensor:
        return functions.logsignature(
            path, self.depth, self.stream, basepoint, self.inverse, self.mode, backend=self.backend
        )


class SignatureToLogSignature(_Transform):
    """`signature_to_logsignature` with these options."""

    _shown = "channels", "depth", "stream", "mode", "scalar_term"

    def __init__(
        self,
        channels: int,
        depth: int,
        stream: bool = False,
        mode: str = "words",
        scalar_term: bool = False,
        *,
        backend: str = "auto",
    ) -> None:
        super().__init__(depth, stream, backend)
        self.channels = checks.whole_number("channels", channels)
        self.mode = checks.one_of("mode", mode, logarithm.MODES)
        self.scalar_term = bool(scalar_term)

    def forward(self, signature: Tensor) -> Tensor:
        return functions.signature_to_logsignature(
            signature, self.channels, self.depth, self.stream, self.mode, self.scalar_term, backend=self.backend
        )
