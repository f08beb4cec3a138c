"""A stirred tank that steam heats, under a PI controller. The temperature of its inflow is measured.

| Signal               | Entries                                                      |
|----------------------|--------------------------------------------------------------|
| measurement          | the tank's temperature [K], from its operating point         |
| input                | the steam valve's signal, from its operating point, in ±5    |
| setpoint             | steps between −1 and 1 K                                     |
| measured disturbance | the inflow's temperature, in steps between −1 and 1 K        |
| state                | the two lags, and then the past of the input and of the load |

The valve acts through e^(−14.7·s)/(21.3·s + 1), and the inflow through e^(−35·s)/(25·s + 1).

Reward: −(y − r)² − 0.1·du², where du is the input's change in a step.
Start: at rest.
End: truncation after 250 s.

The plant is that of MathWorks' example "Temperature Control in a Heat Exchanger", and the gains are its retuned ones.
The signals, the noise and the cost are ours.
"""

from youla_envs.modelling.pid import PID
from youla_envs.modelling.signals import Steps
from youla_envs.modelling.task import Task


def heat_exchanger(measured: bool = True, preview: int = 0) -> Task:
    """Make the task.

    :param measured: Whether the controller gets the inflow's temperature.
    :param preview: For how many samples the setpoint is known ahead.
    """
    import control  # takes a second

    return Task(
        dt=1.0,
        dynamics=control.tf([[[1], [1]]], [[[21.3, 1], [25, 1]]]),
        delay=[[14.7, 35]],
        base_law=PID(kp=0.9, ki=0.9 / 24.56),
        input_limits=(-5.0, 5.0),
        setpoint=Steps(-1.0, 1.0, hold=(100.0, 200.0)),
        preview=preview,
        disturbance=Steps(-1.0, 1.0, hold=(100.0, 200.0)),
        measured_disturbances=[0] if measured else [],
        cost=lambda x, u, r, du, y: (y - r) ** 2 + 0.1 * du**2,
        measurement_noise=0.005,
        episode_length=250,
        critical_deviation=1.0,
        measurement_names=["temperature [K]"],
        input_names=["steam valve"],
        disturbance_names=["inflow temperature [K]"],
    )
