"""The process that reads the controller's topics, so that no message can hold up a tick.

rclpy holds the interpreter's lock while it takes and decodes a message, so a thread would not do.
"""
