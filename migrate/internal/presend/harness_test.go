package presend

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"handoff/internal/config"
	"handoff/internal/link"
	"handoff/internal/virt"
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

func TestMain(m *testing.M) {
	virt.DialBy(func() (net.Conn, error) { return nil, errors.New("these tests have no libvirt") })
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A pair is a sender and its peer, on loopback. Neither has a libvirt.
type pair struct {
	t *testing.T
	Sender
	peer *local.Host
	// free stands in for the peer's free space, unless it is 0.
	free atomic.Int64
	// isOld has the peer answer as release 0.2.0 does.
	isOld atomic.Bool
	// onOpen, if set, is called once the peer has told the sender of its room.
	onOpen atomic.Pointer[func()]
	// serving counts the peer's sessions.
	serving sync.WaitGroup

	disks []virt.Disk
	// qemu has no memory that can be found. The zero value counts as one that lives.
	qemu qemuproc.Process
}

func newHost(t *testing.T) *local.Host {
	t.Helper()
	dir, state, run := t.TempDir(), t.TempDir(), t.TempDir()
	must(t, config.Init(dir))
	must(t, os.WriteFile(filepath.Join(dir, "handoff.toml"), []byte(`mode = "s2"`), 0o600))
	settings, err := config.Load(dir)
	must(t, err)
	return local.NewHost(t.Context(), local.Options{
		StateDir: state, Catalog: storage.NewCatalog(state), Tracker: storage.NewTracker(state, run), Caches: storage.NewCaches(state, run),
	}, settings)
}

func newPair(t *testing.T) *pair {
	t.Helper()
	p := &pair{t: t, Sender: Sender{Host: newHost(t), Peer: "b"}, peer: newHost(t)}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	here, there := p.Host.Settings(), p.peer.Settings()
	here.Peers = []config.Peer{{Name: "b", Address: listener.Addr().String(), Fingerprint: there.Identity.Fingerprint()}}
	there.Peers = []config.Peer{{Name: "a", Fingerprint: here.Identity.Fingerprint()}}
	server := config.NewServer(func() *config.Config { return p.peer.Settings().Config })
	server.Handle = p.serve
	server.Refused = func(net.Addr, error) {}
	var listening sync.WaitGroup
	listening.Go(func() { server.Serve(t.Context(), listener) })
	t.Cleanup(listening.Wait)
	return p
}

func (p *pair) setQuota(bytes int64) {
	settings := *p.peer.Settings().Config
	settings.CacheQuota.Bytes = bytes
	p.peer.Configure(&settings)
}

// serve does what the daemon's session does for data that is sent ahead.
func (p *pair) serve(session *link.Session) {
	p.serving.Add(1)
	defer p.serving.Done()
	control := session.Lane(link.Control)
	request, err := protocol.Read[protocol.Request](control)
	if err != nil {
		return
	}
	extensions := request.Extensions.Agree()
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
			files[i].Path += ".there" // Both hosts see one file system, so the disk would be shared.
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

// noise does not compress, so whatever is saved on it was not sent.
func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// addDisk returns the path of a disk that was last written a while ago.
func (p *pair) addDisk(content []byte) string {
	p.t.Helper()
	path := filepath.Join(p.t.TempDir(), "disk.img")
	must(p.t, os.WriteFile(path, content, 0o600))
	must(p.t, os.Chtimes(path, time.Time{}, time.Now().Add(-time.Minute)))
	target := "vd" + string(rune('a'+len(p.disks)))
	p.disks = append(p.disks, virt.Disk{Source: virt.Source{Path: path, Format: "raw"}, Target: target})
	return path
}

func (p *pair) findGuest() (*liveGuest, error) {
	return &liveGuest{definition: &virt.Definition{Name: "g", UUID: uuid, Disks: p.disks}, qemu: p.qemu}, nil
}

// tryWarm returns once the peer has closed the cache too.
func (p *pair) tryWarm() (Receipt, error) {
	defer p.serving.Wait()
	return p.warmFound(p.t.Context(), p.findGuest)
}

func (p *pair) mustWarm() Receipt {
	p.t.Helper()
	receipt, err := p.tryWarm()
	must(p.t, err)
	return receipt
}
