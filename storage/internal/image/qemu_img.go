package image

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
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
	return runQEMUImg(ctx, dir, headerMemoryLimit, args...)
}

// runQEMUImg takes "" for our own working directory, and 0 for no limit on memory.
func runQEMUImg(ctx context.Context, dir string, memoryLimit uint64, args ...string) ([]byte, error) {
	var output, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, "qemu-img", args...)
	cmd.Dir = dir
	cmd.Stdout = &output
	cmd.Stderr = &stderr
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
	case err != nil && stderr.Len() > 0:
		return nil, complaint{string(bytes.TrimSpace(stderr.Bytes())), err}
	}
	return output.Bytes(), err
}

// A complaint is a failure in qemu-img's own words. It wraps the exit status.
type complaint struct {
	words string
	exit  error
}

func (c complaint) Error() string { return c.words }
func (c complaint) Unwrap() error { return c.exit }

// imageOptions has qemu-img open an image without its backing file.
func imageOptions(layer Layer) string {
	return "driver=" + escapeOption(string(layer.Format)) + ",backing=,file.filename=" + escapeOption(layer.Path)
}

// A header is what `qemu-img info` says of an image.
type header struct {
	Format      Format     `json:"format"`
	Size        int64      `json:"virtual-size"`
	ClusterSize int64      `json:"cluster-size"`
	Encrypted   bool       `json:"encrypted"`
	Snapshots   []struct{} `json:"snapshots"`
	// BackingName is as the image has it, and BackingPath is where that leads.
	BackingName   string `json:"backing-filename"`
	BackingPath   string `json:"full-backing-filename"`
	BackingFormat Format `json:"backing-filename-format"`
	Specific      struct {
		Data formatOptions `json:"data"`
	} `json:"format-specific"`
}

// formatOptions are those of qcow2, and the files that hold a VMDK's data.
type formatOptions struct {
	Compat          string `json:"compat"`
	CompressionType string `json:"compression-type"`
	RefcountBits    int    `json:"refcount-bits"`
	LazyRefcounts   bool   `json:"lazy-refcounts"`
	ExtendedL2      bool   `json:"extended-l2"`
	Extents         []struct{ Filename string }
}

// readHeader runs qemu-img in dir, which is "" for an absolute path. An empty format is guessed.
func readHeader(dir string, layer Layer) (h header, err error) {
	args := []string{"info", "--force-share", "--output=json"}
	if layer.Format != "" {
		args = append(args, "-f", string(layer.Format))
	}
	out, err := qemuImgIn(dir, append(args, layer.Path)...)
	if err != nil {
		return h, err
	}
	if err := json.Unmarshal(out, &h); err != nil {
		return h, fmt.Errorf("read the header of %s: %w", filepath.Join(dir, layer.Path), err)
	}
	return h, nil
}
