package storage

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"handoff/internal/qcow2"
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

// createEmpty makes a new file an image like info, with nothing in it.
func createEmpty(file *os.File, info Info) error {
	switch {
	case info.LUKSHeader != "":
		return createEncrypted(file, info)
	case info.Format == Raw:
		return file.Truncate(info.Size)
	}
	return createQCOW2(file.Name(), info)
}

func createQCOW2(path string, info Info, more ...string) error {
	args := append([]string{"create", "-q", "-f", string(QCOW2)}, more...)
	for _, option := range info.creationOptions() {
		args = append(args, "-o", option)
	}
	if info.Backing != nil {
		args = append(args, "-u", "-b", info.Backing.Path, "-F", string(info.Backing.Format))
	}
	_, err := qemuImg(append(args, path, strconv.FormatInt(info.Size, 10))...)
	return err
}

// creationOptions passes on no text of the info's, which may come from a peer.
func (info *Info) creationOptions() (options []string) {
	if info.ClusterSize > 0 {
		options = append(options, fmt.Sprint("cluster_size=", info.ClusterSize))
	}
	if info.RefcountBits > 0 {
		options = append(options, fmt.Sprint("refcount_bits=", info.RefcountBits))
	}
	if info.Compat == "0.10" {
		options = append(options, "compat=0.10")
	}
	if info.CompressionType == "zstd" {
		options = append(options, "compression_type=zstd")
	}
	if info.LazyRefcounts {
		options = append(options, "lazy_refcounts=on")
	}
	if info.ExtendedL2 {
		options = append(options, "extended_l2=on")
	}
	return options
}

// imageOptions has qemu-img open an image without its backing file. In them a comma is written twice.
func imageOptions(layer Layer) string {
	escape := strings.NewReplacer(",", ",,").Replace
	return "driver=" + escape(string(layer.Format)) + ",backing=,file.filename=" + escape(layer.Path)
}

// Rebase changes only the name of the backing file in an image's header. It is for an image
// that a QEMU has open, and has yet to use.
func Rebase(image, backing Layer) error {
	file, err := openDisk(image.Path, os.O_RDWR)
	if err != nil {
		return err
	}
	defer file.Close()
	if qcow2.Peek(file).LUKSLength > 0 { // qemu-img would want its key.
		return qcow2.SetBacking(file, backing.Path, string(backing.Format))
	}
	_, err = qemuImg("rebase", "-u", "-b", backing.Path, "-F", string(backing.Format), "--image-opts", imageOptions(image)+",file.locking=off")
	return err
}
