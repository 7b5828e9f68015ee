package lab

import (
	_ "embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

//go:embed emulator/flush.c
var flushSource []byte

func (l *Lab) emulator() string { return filepath.Join(l.Dir, "bin", "qemu-system-x86_64") }

// installEmulator makes a wrapper of each host's own QEMU that loses no write in a live migration.
func (l *Lab) installEmulator() error {
	source := filepath.Join(l.Dir, "flush.c")
	library := filepath.Join(l.Dir, "flush.so")
	wrapper := fmt.Sprintf("#!/bin/sh\nLD_PRELOAD='%s' exec /usr/bin/qemu-system-x86_64 \"$@\"\n", library)
	err := errors.Join(os.WriteFile(source, flushSource, 0o644), os.WriteFile(l.emulator(), []byte(wrapper), 0o755))
	if err != nil {
		return err
	}
	if err := run("gcc", "-shared", "-fPIC", "-o", library, source); err != nil {
		return err
	}
	// The loader only warns of a library that QEMU's user cannot read.
	return os.Chmod(library, 0o644)
}
