"""A trained policy outside of training: files, a stand-alone controller, C and ONNX."""
