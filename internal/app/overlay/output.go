package overlay

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"handoff/internal/owned"
)

// An output has no name until it is whole, so that not even a crash leaves part of it.
// On a file system without O_TMPFILE it has a hidden name meanwhile, which a crash does leave.
type output struct {
	*os.File
	path   string
	hidden bool
}

func newOutput(path string) (*output, error) {
	if _, err := os.Lstat(path); err == nil {
		return nil, fmt.Errorf("%s exists; name another file", path)
	}
	file, err := os.OpenFile(filepath.Dir(path), os.O_RDWR|unix.O_TMPFILE, 0o600)
	if err == nil {
		return &output{File: file, path: path}, nil
	}
	if file, err = os.CreateTemp(filepath.Dir(path), ".handoff-"); err != nil {
		return nil, fmt.Errorf("create %s: %w", path, errors.Unwrap(err))
	}
	return &output{file, path, true}, nil
}

func (o *output) name() error {
	if err := o.Sync(); err != nil {
		return err
	}
	if !o.hidden {
		unnamed := fmt.Sprintf("/proc/self/fd/%d", o.Fd())
		return unix.Linkat(unix.AT_FDCWD, unnamed, unix.AT_FDCWD, o.path, unix.AT_SYMLINK_FOLLOW)
	}
	return owned.Rename(o.Name(), o.path)
}

// publish gives all of the outputs their names, or none.
func publish(outputs ...*output) error {
	for i, o := range outputs {
		if err := o.name(); err != nil {
			for _, named := range outputs[:i] {
				_ = owned.RemoveOpen(named.File, named.path) // The first error says more.
			}
			return fmt.Errorf("create %s: %w", o.path, err)
		}
		_ = owned.SyncDir(filepath.Dir(o.path)) // Not every file system can sync a directory.
	}
	return nil
}

func (o *output) close() {
	if o.hidden {
		_ = owned.RemoveOpen(o.File, o.Name()) // Once it is published it has no such name.
	}
	o.Close()
}
