package image

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
)

// ErrCorrupt means that QEMU cannot open an image, or finds faults in its tables.
var ErrCorrupt = errors.New("is corrupt")

// Check examines the tables of a qcow2 image. Clusters that have leaked, as after a kill, are no fault.
func (k Key) Check(ctx context.Context, path string) error {
	const unreadable, corrupt, leaky = 1, 2, 3
	args := append([]string{"check", "-q", "--force-share"}, k.Arguments(Layer{path, QCOW2})...)
	_, err := runQEMUImg(ctx, filepath.Dir(path), 0, args...)
	var exit *exec.ExitError
	if !errors.As(err, &exit) {
		return err
	}
	switch exit.ExitCode() {
	case leaky:
		return nil
	case unreadable, corrupt:
		firstFault, _, _ := strings.Cut(err.Error(), "\n")
		return fmt.Errorf("%s %w: %s", path, ErrCorrupt, firstFault)
	}
	return err
}
