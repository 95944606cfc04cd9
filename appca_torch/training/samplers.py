"""Choosing a sampler and its settings by name."""

from dataclasses import fields
from typing import Any

from appca_torch.errors import InputError
from appca_torch.model.collapsed.sampler import CollapsedSampler, CollapsedSettings
from appca_torch.model.hybrid import HybridSampler, HybridSettings
from appca_torch.model.sampler import Context, Sampler, Settings
from appca_torch.validation import check_choice

_SETTINGS: dict[str, type[Settings]] = {"hybrid": HybridSettings, "collapsed": CollapsedSettings}


def make_settings(sampler: str, options: dict[str, Any]) -> Settings:
    check_choice("sampler", sampler, _SETTINGS)
    known = [field.name for field in fields(_SETTINGS[sampler])]
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"The {sampler} sampler has no setting {unknown[0]}. It has {', '.join(known)}.")
    # NumPy scalars, as a grid search passes, would make the checkpoint unreadable with weights_only=True.
    return _SETTINGS[sampler](**{name: _plain(value) for name, value in options.items()})


def make_sampler(settings: Settings, context: Context) -> Sampler:
    if isinstance(settings, CollapsedSettings):
        return CollapsedSampler(settings, context)
    assert isinstance(settings, HybridSettings)
    if settings.births == "ibp":
        from appca_torch.model.printed import PrintedHybridSampler

        return PrintedHybridSampler(settings, context)
    return HybridSampler(settings, context)


def _plain(value: Any) -> Any:
    return value.item() if getattr(value, "ndim", None) == 0 else value
