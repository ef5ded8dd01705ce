"""The built-in models, by name."""

from . import bundle, circular, erlang, fixed_time, irreversible

MODELS = {
    module.MODEL.name: module.MODEL
    for module in (circular, erlang, fixed_time, irreversible, bundle)
}
