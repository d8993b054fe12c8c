"""The containers of Qiskit's primitives, which older releases export only from submodules."""

try:
    from qiskit.primitives import BindingsArray, EstimatorPub, ObservablesArray, SamplerPub
except ImportError:
    from qiskit.primitives.containers.bindings_array import BindingsArray
    from qiskit.primitives.containers.estimator_pub import EstimatorPub
    from qiskit.primitives.containers.observables_array import ObservablesArray
    from qiskit.primitives.containers.sampler_pub import SamplerPub

__all__ = ["BindingsArray", "EstimatorPub", "ObservablesArray", "SamplerPub"]
