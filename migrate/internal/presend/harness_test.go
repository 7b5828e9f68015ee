package presend

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"handoff/internal/link"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/hosttest"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/rpc"
	"handoff/storage"
)

const (
	mib  = 1 << 20
	uuid = "9e1b89e0-b6cc-3599-3e47-44a521cb58d9"
)

func TestMain(m *testing.M) { hosttest.RunWithoutLibvirt(m) }

var (
	must  = hosttest.Must
	noise = hosttest.Noise
)

// A pair is a sender and its peer, on loopback.
type pair struct {
	t *testing.T
	Sender
	peer *local.Host
	// free stands in for the peer's free space, unless it is 0.
	free atomic.Int64
	// isOld has the peer answer as release 0.2.0 does.
	isOld atomic.Bool
	// lacksLibvirt has the peer fail a greeting.
	lacksLibvirt atomic.Bool
	// onOpen, if set, is called once the peer has told the sender of its room.
	onOpen atomic.Pointer[func()]
	// sharesDisks has both hosts see the guest's disks.
	sharesDisks atomic.Bool
	// sessions counts the peer's.
	sessions atomic.Int32

	disks []domxml.Disk
	// The zero value of qemu counts as one that lives, and that of memory as memory that cannot be found.
	qemu   qemuproc.Process
	memory qemuproc.Memory
}

func newPair(t *testing.T) *pair {
	t.Helper()
	p := &pair{t: t, Sender: Sender{Host: hosttest.NewHost(t), Peer: "b"}, peer: hosttest.NewHost(t)}
	hosttest.AddPeer(p.peer, "a", p.Host, "")
	t.Cleanup(p.awaitPeer)
	hosttest.AddPeer(p.Host, "b", p.peer, hosttest.Listen(t, p.peer, p.serve))
	return p
}

// awaitPeer returns once the peer has ended its sessions, and so has closed the cache.
func (p *pair) awaitPeer() {
	hosttest.Await(p.t, "the peer has ended its sessions", func() bool { return p.sessions.Load() == 0 })
}

func (p *pair) setQuota(bytes int64) {
	settings := *p.peer.Settings().Config
	settings.CacheQuota.Bytes = bytes
	p.peer.Configure(&settings)
}

// serve does what the daemon's session does for data that is sent ahead.
func (p *pair) serve(session *link.Session) {
	p.sessions.Add(1)
	defer p.sessions.Add(-1)
	control := session.Lane(link.Control)
	request, err := protocol.Read[protocol.Request](control)
	if err != nil {
		return
	}
	extensions := request.Extensions.Agree()
	if request.Hello != nil {
		greeting := protocol.Reply{Extensions: extensions}
		if p.lacksLibvirt.Load() {
			greeting.Failure = rpc.AsError(errors.New("libvirtd is down"))
		}
		if protocol.Write(control, greeting) != nil {
			return
		}
		if request, err = protocol.Read[protocol.Request](control); err != nil {
			return
		}
	}
	receiver := NewReceiver(p.peer, session, extensions)
	defer receiver.End()
	var reporting sync.Once
	fail := func(err error) {
		reporting.Do(func() { _ = protocol.Write(control, protocol.Reply{Failure: rpc.AsError(err)}) })
	}
	defer context.AfterFunc(receiver.Context(), func() { fail(context.Cause(receiver.Context())) })()
	request.Presend.KeepsToRoom = request.Presend.KeepsToRoom && !p.isOld.Load()
	for _, files := range request.Presend.Disks {
		for i := range files {
			if !p.sharesDisks.Load() {
				files[i].Path += ".there" // Both hosts see one file system.
			}
		}
	}
	reply, err := receiver.Begin(request.Presend, plan.NewPlanner(p.peer, extensions), p.openCache)
	reply.Extensions = extensions
	if onOpen := p.onOpen.Load(); onOpen != nil {
		(*onOpen)()
	}
	for err == nil && protocol.Write(control, reply) == nil {
		request, err = protocol.Read[protocol.Request](control)
		reply = protocol.Reply{} // This answers a greeting.
		if request.PresendDone != nil {
			reply, err = receiver.Finish(*request.PresendDone)
		}
	}
	if err != nil {
		fail(err)
	}
}

func (p *pair) openCache(owner local.CacheOwner, free int64) (*storage.Cache, error) {
	if limit := p.free.Load(); limit > 0 {
		free = limit - p.cached()
	}
	return p.peer.OpenGuestCache(owner, free), nil
}

// cached returns the space that the peer's caches take.
func (p *pair) cached() (bytes int64) {
	for _, entry := range p.peer.Caches.List() {
		bytes += entry.Bytes
	}
	return bytes
}

// addDisk returns the path of a disk that was last written a while ago.
func (p *pair) addDisk(content []byte) string {
	p.t.Helper()
	path := filepath.Join(p.t.TempDir(), "disk.img")
	must(p.t, os.WriteFile(path, content, 0o600))
	must(p.t, os.Chtimes(path, time.Time{}, time.Now().Add(-time.Minute)))
	target := "vd" + string(rune('a'+len(p.disks)))
	p.disks = append(p.disks, domxml.Disk{Source: domxml.Source{Path: path, Format: "raw"}, Target: target})
	return path
}

func (p *pair) findGuest() (*liveGuest, error) {
	definition := &domxml.Definition{Name: "g", UUID: uuid, Disks: p.disks}
	return &liveGuest{definition: definition, qemu: p.qemu, memory: p.memory}, nil
}

// tryWarm returns once the peer has closed the cache too.
func (p *pair) tryWarm() (Receipt, error) {
	defer p.awaitPeer()
	return p.warmFound(p.t.Context(), p.findGuest)
}

func (p *pair) mustWarm() Receipt {
	p.t.Helper()
	receipt, err := p.tryWarm()
	must(p.t, err)
	return receipt
}
