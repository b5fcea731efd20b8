"""What people run: the command line, the report, the estimator and the YAML provider."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from beam_greedi.pipelines.estimator import SubsetSelector as SubsetSelector
else:

    def __getattr__(name: str) -> Any:
        """Puts off importing scikit-learn, which is an extra."""
        if name != "SubsetSelector":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from beam_greedi.pipelines.estimator import SubsetSelector

        return SubsetSelector
