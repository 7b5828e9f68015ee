# A small compute service: heat spreading over a plate, ten frames a second.
packages="python3-numpy"

install() {
	cat >/service.py <<'END'
import itertools, pathlib, time
import numpy

plate = numpy.zeros((128, 128), numpy.float32)
for frame in itertools.count():
    plate[32 + frame % 64, 64] = 100
    plate[1:-1, 1:-1] = (plate[2:, 1:-1] + plate[:-2, 1:-1] + plate[1:-1, 2:] + plate[1:-1, :-2]) / 4
    assert 0 <= plate.min() <= plate.max() <= 100
    pathlib.Path("/run/alive").touch()
    time.sleep(0.1)
END
}

start() { python3 /service.py & }

check() { rm -f /run/alive && until [ -e /run/alive ]; do sleep 0.2; done; }
