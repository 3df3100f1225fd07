"""`using`, under the name by which analyses know it."""

from jjm.engine.compiling.devices import using as using
