"""Usage: write-streams.py NODE FILE STREAM...

Writes FILE to NODE once for each write stream named, one copy after another. Only io_uring can name a stream, and
fio 3.39 does not.
"""

import ctypes
import mmap
import os
import struct
import sys

IO_URING_SETUP, IO_URING_ENTER, NO_SQARRAY, GETEVENTS, OP_WRITE, SQES = 425, 426, 1 << 16, 1, 23, 0x10000000

node, file, *streams = sys.argv[1:]
device = os.open(node, os.O_WRONLY | os.O_DIRECT)
size = os.path.getsize(file)
data = mmap.mmap(-1, size)
open(file, "rb").readinto(data)
address = ctypes.addressof(ctypes.c_char.from_buffer(data))

syscall, count = ctypes.CDLL(None).syscall, len(streams)
parameters = (ctypes.c_uint32 * 30)(0, 0, NO_SQARRAY)
ring = syscall(IO_URING_SETUP, count, parameters)
sq_tail, cqes = parameters[11], parameters[25]
rings, entries = mmap.mmap(ring, cqes + 16 * count), mmap.mmap(ring, 64 * count, offset=SQES)

for index, stream in enumerate(streams):
    struct.pack_into("=B3xiQQI16xB", entries, 64 * index, OP_WRITE, device, index * size, address, size, int(stream))
struct.pack_into("I", rings, sq_tail, count)
assert syscall(IO_URING_ENTER, ring, count, count, GETEVENTS, None, None) == count
results = [struct.unpack_from("i", rings, cqes + 16 * index + 8)[0] for index in range(count)]
assert results == [size] * count, results
