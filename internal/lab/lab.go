// Package lab runs two real libvirt hosts on one machine, each in namespaces of
// its own, joined by a link of a set rate and round trip. It needs root, and the
// packages and files that `make setup` installs.
package lab

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"handoff/internal/control"
	"handoff/internal/durable"
)

// Options describe a lab. The zero value is two hosts of the machine's own
// libvirt on an unlimited link.
type Options struct {
	Shape Shape
	// RootA and RootB name a root file system for that host to run from.
	RootA, RootB string
	// Binary is the handoff binary to install on both hosts.
	Binary string
	// HidesB puts B behind a NAT, so that A cannot dial it.
	HidesB bool
}

// A Lab is two hosts and the link between them.
type Lab struct {
	A, B *Host
	Link *Link
	// C is nil unless it has been added. LinksToC are from A and from B.
	C        *Host
	LinksToC []*Link
	// Router is the NAT before B, and Spare a second link beside Link. Each is nil unless it was asked for.
	Router *Host
	Spare  *Link
	// Dir has the same path on the machine and on both hosts.
	Dir string

	guests  atomic.Int32
	devices []*os.File
}

// Start brings up both hosts with libvirtd running. Close takes it all down.
func Start(options Options) (_ *Lab, err error) {
	if os.Geteuid() != 0 {
		return nil, errors.New("the lab needs root, to make namespaces")
	}
	l := &Lab{}
	if l.Dir, err = os.MkdirTemp("", "handoff-lab-"); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, l.Close())
		}
	}()
	if err := l.furnish(options.Binary); err != nil {
		return nil, err
	}
	var hosts errgroup.Group
	hosts.Go(func() (err error) {
		l.A, err = startHost(l.Dir, "a", "10.77.0.1", options.RootA)
		return err
	})
	hosts.Go(func() (err error) {
		l.B, err = startHost(l.Dir, "b", "10.77.0.2", options.RootB)
		return err
	})
	if err := hosts.Wait(); err != nil {
		return nil, err
	}
	if options.HidesB {
		if err := l.hideB(); err != nil {
			return nil, err
		}
	}
	if l.Link, err = connect(l.A, l.edgeOfB(), usualDevice, options.Shape); err != nil {
		return nil, err
	}
	hosts.Go(l.A.StartLibvirt)
	hosts.Go(l.B.StartLibvirt)
	return l, hosts.Wait()
}

func (l *Lab) furnish(binary string) error {
	err := errors.Join(
		os.Chmod(l.Dir, 0o755), // QEMU's user runs the emulator from here
		os.Mkdir(filepath.Join(l.Dir, "shared"), 0o755),
		os.Mkdir(filepath.Join(l.Dir, "bin"), 0o755),
		l.installEmulator(),
	)
	if err != nil || binary == "" {
		return err
	}
	return run("cp", binary, filepath.Join(l.Dir, "bin", "handoff"))
}

// Hosts returns A and B, and C if there is one.
func (l *Lab) Hosts() []*Host {
	if l.C != nil {
		return []*Host{l.A, l.B, l.C}
	}
	return []*Host{l.A, l.B}
}

// AddThird follows Pair, and comes before any guest. It pairs the new host with both others.
func (l *Lab) AddThird(root string, shape Shape) (err error) {
	l.C, err = startHost(l.Dir, "c", "10.77.0.3", root)
	if err != nil {
		return err
	}
	if _, err := l.C.Run("handoff", "init"); err != nil {
		return err
	}
	for _, h := range []*Host{l.A, l.B} {
		link, err := connect(h, l.C, "wan-"+h.Name+"c", shape)
		if err != nil {
			return err
		}
		l.LinksToC = append(l.LinksToC, link)
		if err := errors.Join(h.AddPeer(l.C), l.C.AddPeer(h)); err != nil {
			return err
		}
	}
	return errors.Join(l.C.StartLibvirt(), l.C.StartDaemon())
}

// Other returns the host that h is not.
func (l *Lab) Other(h *Host) *Host {
	if h == l.A {
		return l.B
	}
	return l.A
}

// Pair sets up Handoff on both hosts as an operator would, and starts both daemons.
func (l *Lab) Pair() error {
	for _, h := range l.Hosts() {
		if _, err := h.Run("handoff", "init"); err != nil {
			return err
		}
	}
	for _, h := range l.Hosts() {
		if err := h.AddPeer(l.Other(h)); err != nil {
			return err
		}
		if err := h.StartDaemon(); err != nil {
			return err
		}
	}
	return nil
}

// Close ends every process of both hosts and removes the lab's files.
func (l *Lab) Close() error {
	for _, link := range append([]*Link{l.Link, l.Spare}, l.LinksToC...) {
		if link != nil {
			link.close()
		}
	}
	for _, h := range append(l.Hosts(), l.Router) {
		if h != nil {
			h.stop()
		}
	}
	for _, device := range l.devices {
		device.Close()
	}
	return os.RemoveAll(l.Dir)
}

// MemoryBound is what docs/guarantees.md lets a daemon take, given the most data that one of the lab's
// handoffs has moved, and the most of them that were under way at once. Zeroes do not count. That is 1 GiB for
// each of those, or less on a machine with few cores.
func (l *Lab) MemoryBound() (int64, error) {
	var all []control.Record
	for _, h := range l.Hosts() {
		records, err := durable.LoadAll[control.Record](control.RecordPath(h.Path("/var/lib/handoff"), "*"))
		if err != nil {
			return 0, err
		}
		all = append(all, records...)
	}
	var moved, furtherHandoffs int64
	for _, record := range all {
		moved = max(moved, record.Bytes.Input-record.Bytes.Zero)
		furtherHandoffs = max(furtherHandoffs, underWayBefore(record.Started, all))
	}
	furtherCores := int64(max(0, runtime.NumCPU()-2))
	onFewCores := 512<<20 + furtherCores*256<<20 + furtherHandoffs*96<<20 + moved*15/1000
	return min((1+furtherHandoffs)<<30, onFewCores), nil
}

// underWayBefore counts the handoffs that had begun by a moment, and had not ended.
func underWayBefore(moment time.Time, records []control.Record) (count int64) {
	for _, record := range records {
		if age := moment.Sub(record.Started).Seconds(); age > 0 && age < record.Seconds {
			count++
		}
	}
	return count
}

// Await calls try until it succeeds, and returns its last error after limit.
func Await(limit time.Duration, try func() error) error {
	for deadline := time.Now().Add(limit); ; time.Sleep(50 * time.Millisecond) {
		err := try()
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("after %s: %w", limit, err)
		}
	}
}
