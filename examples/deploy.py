"""From a trained policy to a stand-alone controller: in Python, in C and in ONNX. That needs the extra `onnx`."""

import gymnasium as gym

import sb3_youla as sy

policy = sy.load_pretrained("MagSusp-v0", "proved")
print(sy.certify(policy))

# The direct env stands in for the machine: its action is the coil voltage.
machine = gym.make("MagSuspDirect-v0")
controller = sy.Controller(policy, "MagSusp-v0")
controller.reset()
_, info = machine.reset(seed=0)
for _ in range(100):
    try:
        u = controller.step(info["measurement"])
    except sy.RejectedMeasurement as error:
        u = error.last_input
    *_, info = machine.step(u)
print(f"the ball ends at {info['state'][0]:.4f} m")

print(*sy.export_c(policy, "MagSusp-v0", "export", name="magnet"))
print(sy.export_onnx(policy, "MagSusp-v0", "export/magnet.onnx"))
