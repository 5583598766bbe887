"""A parameter with the name of a model's method works, or is told to take another."""

import jax.numpy as jnp
import numpy as np
import pytest

import mpoxjax as mx

METHODS = ("flows", "noise", "jumps", "drift", "diffusion")


class Decay(mx.Model):
    compartments = infected = ("I",)

    def flows(self, t, y):
        return [mx.Flow("I", None, y.I * sum(vars(self).values()))]


class ByDrift(mx.Model):
    compartments = infected = ("I",)

    def drift(self, t, y):
        return -y * sum(vars(self).values())

    def diffusion(self, t, y):
        return jnp.zeros((1, 1))


def with_parameters(base, *names, **attributes):
    annotations = {"__annotations__": dict.fromkeys(names, float)}
    return type(base)("Named", (base,), annotations | attributes)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("groups", [(), (mx.Groups("age", ("young", "old")),)])
def test_a_value_in_place_of_a_method_is_refused(name, groups):
    for fields in ([name], []):
        named = with_parameters(Decay, *fields, groups=groups, **{name: 1.0})
        with pytest.raises(mx.MpoxjaxError, match=f"Named.{name} is the name.* Rename"):
            named()


@pytest.mark.parametrize(
    ("base", "name"),
    [
        (Decay, "drift"),
        (Decay, "diffusion"),
        (Decay, "events"),
        (Decay, "observe"),
        (ByDrift, "flows"),
        (ByDrift, "noise"),
    ],
)
def test_a_method_that_is_never_called_may_be_hidden(base, name):
    model = with_parameters(base, name, "other")(0.5, 0.25)
    scenario = mx.Scenario(model, {"I": 4}, 1)
    np.testing.assert_allclose(base.drift(scenario.model, 0.0, jnp.array([4.0])), [-3])


def test_a_method_is_no_default():
    with pytest.raises(mx.MpoxjaxError, match=r"Named\.noise is the name"):
        with_parameters(Decay, "noise", "other")(0.5, 0.25)
    with pytest.raises(mx.MpoxjaxError, match="took that as its default"):
        with_parameters(Decay, "other", "drift", other=1.0)()


def test_hidden_events_are_not_dropped_in_silence():
    class Culled(Decay):
        def events(self):
            return [mx.Transfer("I", None, 0.5, at=1)]

    with pytest.warns(mx.MpoxjaxWarning, match=r"Named\.events hides the method"):
        with_parameters(Culled, "events", events=3.0)()
