"""An ordered, reliable stream of frames over datagrams that may be lost, late or repeated.

Both ends take bytes and `now`, and return what to send. xorcast_fanout owns sockets and timers.
"""
