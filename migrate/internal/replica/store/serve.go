package store

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"time"

	"handoff/internal/owned"
	"handoff/migrate/internal/replica/sums"
	"handoff/migrate/nbd"
	"handoff/storage"
)

// A servedLayer is open in a qemu-nbd, since only QEMU writes qcow2 safely.
type servedLayer struct {
	writer *nbd.Client
	reader sums.Export
	// ended is closed once qemu-nbd has.
	ended chan struct{}
	kill  context.CancelFunc
}

// serve opens an image, by its name in a directory, until it is closed or ctx ends.
func serve(ctx context.Context, dir string, image storage.Layer, key storage.Key) (*servedLayer, error) {
	return startServer(ctx, dir, image, key, true)
}

// serveReadOnly is serve without a writer. It leaves the image's time as it is.
func serveReadOnly(ctx context.Context, dir string, image storage.Layer, key storage.Key) (*servedLayer, error) {
	return startServer(ctx, dir, image, key, false)
}

func startServer(
	ctx context.Context, dir string, image storage.Layer, key storage.Key, isWritable bool,
) (*servedLayer, error) {
	name := image.Path
	// Both ends name the socket through /proc, since its own path may be too long for one.
	socket := "." + name + ".sock"
	opened, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	defer opened.Close()
	if err := owned.Private(dir).Remove(socket); err != nil {
		return nil, err
	}
	// qemu-nbd may leave its socket, which is not needed once we have connected.
	defer func() { _ = owned.Private(dir).Remove(socket) }()
	ctx, kill := context.WithCancel(ctx)
	var stderr bytes.Buffer
	access := "--read-only"
	if isWritable {
		access = "--discard=unmap"
	}
	args := append([]string{"--shared=2", access, "--socket=/proc/self/cwd/" + socket}, key.Arguments(image)...)
	cmd := exec.CommandContext(ctx, "qemu-nbd", args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	// It must not keep its lock on the layer after the daemon has died. SIGTERM lets it finish its writes.
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = time.Minute
	s := &servedLayer{ended: make(chan struct{}), kill: kill}
	var failure error
	go func() {
		defer close(s.ended)
		// That signal comes when the thread ends that started it, and other goroutines end theirs.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		failure = cmd.Run()
	}()
	if err := s.connect(fmt.Sprintf("/proc/self/fd/%d/%s", opened.Fd(), socket), isWritable); err != nil {
		s.close()
		return nil, fmt.Errorf("open %s/%s: %w: %s", dir, name, cmp.Or(failure, err), bytes.TrimSpace(stderr.Bytes()))
	}
	return s, nil
}

func (s *servedLayer) connect(socket string, isWritable bool) error {
	const pause, limit = 5 * time.Millisecond, time.Minute
	defer time.AfterFunc(limit, s.kill).Stop()
	conn, err := net.Dial("unix", socket)
	for ; err != nil; conn, err = net.Dial("unix", socket) {
		select {
		case <-time.After(pause):
		case <-s.ended:
			return err
		}
	}
	if isWritable {
		if s.writer, err = nbd.NewClient(conn, ""); err != nil {
			return err
		}
		if conn, err = net.Dial("unix", socket); err != nil {
			return err
		}
	}
	s.reader.Reader, err = nbd.NewReader(conn, "", nbd.Allocation)
	return err
}

// close returns once qemu-nbd has let go of the layer. It may be repeated.
func (s *servedLayer) close() {
	if s.writer != nil {
		s.writer.Disconnect()
	}
	if s.reader.Reader != nil {
		s.reader.Close()
	}
	s.kill()
	<-s.ended
}
