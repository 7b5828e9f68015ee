package image

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// A damaged or hostile header could otherwise keep qemu-img busy, or growing, for ever.
const (
	headerTimeLimit   = 2 * time.Minute
	headerMemoryLimit = 1 << 30
)

// qemuImg is for commands that only read or write an image's tables.
func qemuImg(args ...string) ([]byte, error) { return qemuImgIn("", args...) }

func qemuImgIn(dir string, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeoutCause(context.Background(), headerTimeLimit,
		fmt.Errorf("qemu-img took over %s", headerTimeLimit))
	defer cancel()
	return runQEMUImgIn(ctx, dir, headerMemoryLimit, args...)
}

// runQEMUImg takes 0 for no limit on memory.
func runQEMUImg(ctx context.Context, memoryLimit uint64, args ...string) ([]byte, error) {
	return runQEMUImgIn(ctx, "", memoryLimit, args...)
}

func runQEMUImgIn(ctx context.Context, dir string, memoryLimit uint64, args ...string) ([]byte, error) {
	var output, complaint bytes.Buffer
	cmd := exec.CommandContext(ctx, "qemu-img", args...)
	cmd.Dir = dir
	cmd.Stdout, cmd.Stderr = &output, &complaint
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	if memoryLimit > 0 {
		limit := unix.Rlimit{Cur: memoryLimit, Max: memoryLimit}
		_ = unix.Prlimit(cmd.Process.Pid, unix.RLIMIT_DATA, &limit, nil) // It fails only if qemu-img has ended.
	}
	err := cmd.Wait()
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case err != nil && complaint.Len() > 0:
		return nil, errors.New(string(bytes.TrimSpace(complaint.Bytes())))
	}
	return output.Bytes(), err
}

// imageOptions has qemu-img open an image without its backing file. In them a comma is written twice.
func imageOptions(layer Layer) string {
	escape := strings.NewReplacer(",", ",,").Replace
	return "driver=" + escape(string(layer.Format)) + ",backing=,file.filename=" + escape(layer.Path)
}
