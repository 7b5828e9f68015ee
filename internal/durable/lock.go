package durable

import (
	"os"

	"golang.org/x/sys/unix"
)

// Lock locks a file, or a directory whose records several processes change. It takes an operation of
// flock, and the lock lasts until the result is closed, or this process ends.
func Lock(path string, how int) (*os.File, error) {
	lock, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(lock.Fd()), how); err != nil {
		lock.Close()
		return nil, err
	}
	return lock, nil
}
