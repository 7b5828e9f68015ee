package destination

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"handoff/internal/control"
	"handoff/internal/link"
	"handoff/internal/virt/domxml"
	"handoff/migrate/commit"
	"handoff/migrate/internal/hosttest"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/qemu"
	"handoff/migrate/rpc"
	"handoff/reduce"
)

func TestMain(m *testing.M) { hosttest.RunWithoutLibvirt(m) }

const (
	uuid     = "9e1b89e0-b6cc-3599-3e47-44a521cb58d9"
	diskSize = 64 << 10
)

var (
	must = hosttest.Must

	guestsDisk = hosttest.Noise(1, diskSize)
	// olderDisk is what the guest left at the destination when it was last there.
	olderDisk    = hosttest.Noise(2, diskSize)
	guestsMemory = append([]byte("QEVM"), hosttest.Noise(3, 5000)...)
)

// A way is how the guest comes.
type way string

const (
	tunnelled way = "tunnelled, with a tracked disk"
	native    way = "native, with a mirror"
	shutOff   way = "shut off"
)

var flagsOf = map[way]rpc.Flags{tunnelled: rpc.Tunnelled, native: rpc.CopyAll, shutOff: rpc.Offline}

func eachWay(t *testing.T, test func(*site)) {
	for _, way := range []way{tunnelled, native, shutOff} {
		t.Run(string(way), func(t *testing.T) { test(newSite(t, way)) })
	}
}

// A site is a destination with a fake libvirt. The test plays the source, one request at a time.
//
// The guest has been here before: an older copy of its first disk is in the way, and libvirt has an older definition.
// Its second disk is to go into a directory that does not exist yet. So a failure has something of each kind to
// put back.
type site struct {
	t       *testing.T
	way     way
	libvirt *hosttest.Libvirt
	address string

	// These are the destination's.
	host       *local.Host
	service    atomic.Pointer[Service]
	stopDaemon context.CancelFunc
	sessions   atomic.Int32
	images     string
	disks      []string
	formerXML  string
	mu         sync.Mutex
	events     []control.EventName
	// veto is what the event scripts answer to the start of a handoff.
	veto error

	// These are the source's.
	source  *local.Host
	id      string
	flags   rpc.Flags
	request protocol.PlanRequest
	client  *protocol.Client
	encoder *pipeline.Sender
}

func newSite(t *testing.T, way way) *site {
	s := &site{t: t, way: way, id: journal.NewID(), source: hosttest.NewHost(t), host: hosttest.NewHost(t)}
	var err error
	s.images, err = filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	s.disks = []string{filepath.Join(s.images, "a.img"), filepath.Join(s.images, "new", "b.img")}
	must(t, os.WriteFile(s.disks[0], olderDisk, 0o600))
	must(t, s.host.LeftDisks().Record(uuid, s.disks[0]))
	s.libvirt = hosttest.NewLibvirt(t)
	s.formerXML = s.xml("older")
	s.libvirt.Define(s.formerXML)

	s.host.Settings().DiskDirectories = []string{s.images}
	s.host.Announce = s.announce
	hosttest.AddPeer(s.host, "a", s.source, "")
	s.startDaemon()
	t.Cleanup(s.awaitNoSessions)
	s.address = hosttest.Listen(t, s.host, s.serve)
	hosttest.AddPeer(s.source, "b", s.host, s.address)

	s.flags = flagsOf[way] | rpc.Persist
	s.request = protocol.PlanRequest{Disks: s.offerDisks(), Tracked: way == tunnelled, IsStopped: way == shutOff}
	s.dial()
	return s
}

func (s *site) xml(title string) string {
	var disks string
	for i, path := range s.disks {
		disks += fmt.Sprintf(`<disk type="file" device="disk"><driver name="qemu" type="raw"/>`+
			`<source file="%s"/><target dev="vd%c"/></disk>`, path, 'a'+i)
	}
	return fmt.Sprintf("<domain><name>g</name><uuid>%s</uuid><title>%s</title><devices>%s</devices></domain>",
		uuid, title, disks)
}

func (s *site) offerDisks() (offers []protocol.DiskOffer) {
	method := protocol.Tracked
	if s.way == native {
		method = protocol.Mirrored
	}
	survey := &plan.Survey{Tracker: s.source.Tracker}
	s.t.Cleanup(survey.Close)
	for _, target := range []string{"vda", "vdb"} {
		path := filepath.Join(s.source.StateDir, target+".img")
		must(s.t, os.WriteFile(path, guestsDisk, 0o600))
		disk := domxml.Disk{Source: domxml.Source{Path: path, Format: "raw"}, Target: target, Alias: target}
		offer, err := survey.Describe(s.t.Context(), disk, method)
		must(s.t, err)
		offers = append(offers, offer)
	}
	return offers
}

// The destination's daemon.

func (s *site) startDaemon() {
	lifetime, stop := context.WithCancel(s.t.Context())
	s.stopDaemon = stop
	host := local.NewHost(lifetime, s.host.Options, s.host.Settings().Config)
	s.service.Store(NewService(host, host.Journal().Load().Incoming))
}

// crash ends the daemon before the session. Without its lifetime, it cannot reach libvirt to clear up.
func (s *site) crash() {
	s.stopDaemon()
	s.hangUp()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.events = nil
}

func (s *site) serve(session *link.Session) {
	s.sessions.Add(1)
	defer s.sessions.Add(-1)
	s.service.Load().ServePeer(session)
}

func (s *site) awaitNoSessions() {
	hosttest.Await(s.t, "the sessions have ended", func() bool { return s.sessions.Load() == 0 })
}

func (s *site) announce(_ context.Context, event control.Event) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.events = append(s.events, event.Event)
	if event.Event == control.Start {
		return s.veto
	}
	return nil
}

func (s *site) settlement() *Settlement {
	s.t.Helper()
	settlement := s.service.Load().unsettled.Find(s.id)
	if settlement == nil {
		s.t.Fatal("the destination does not know of the handoff")
	}
	return settlement
}

func (s *site) record() journal.Incoming {
	s.t.Helper()
	contents := s.host.Journal().Load()
	if len(contents.Incoming) != 1 {
		s.t.Fatalf("the journal has %+v", contents)
	}
	return contents.Incoming[0]
}

// The source's requests.

func (s *site) dial() {
	s.t.Helper()
	client, err := protocol.Dial(s.t.Context(), s.source.Settings().Config, "b")
	must(s.t, err)
	s.t.Cleanup(client.Close)
	s.client = client
}

// hangUp returns once the destination has ended its sessions.
func (s *site) hangUp() {
	s.client.Close()
	s.awaitNoSessions()
}

func (s *site) call(request protocol.Request) (protocol.Reply, error) {
	return s.client.Call(s.t.Context(), request)
}

func (s *site) try(request protocol.Request) error {
	_, err := s.call(request)
	return err
}

func (s *site) mustCall(request protocol.Request) protocol.Reply {
	s.t.Helper()
	reply, err := s.call(request)
	must(s.t, err)
	return reply
}

// failure waits for the destination to end the session by itself.
func (s *site) failure() error {
	s.t.Helper()
	hosttest.Await(s.t, "the session has ended", func() bool { return s.client.Context().Err() != nil })
	return context.Cause(s.client.Context())
}

func (s *site) planRequest() protocol.Request {
	m := rpc.Migration{Flags: s.flags}
	m.Set(rpc.DomainXML, s.xml("current"))
	request := s.request
	request.ID, request.Arguments = s.id, m.Encode(rpc.Prepare)
	return protocol.Request{Plan: &request}
}

func prepareRequest() protocol.Request {
	return protocol.Request{Prepare: &protocol.PrepareRequest{DedupOffer: protocol.DedupOffer{HistoryBlocks: 256}}}
}

func (s *site) finishRequest() protocol.Request { return s.finishStoring(s.xml("current")) }

func (s *site) finishStoring(xml string) protocol.Request {
	m := rpc.Migration{Flags: s.flags, Cookie: []byte("<qemu-migration>" + xml + "</qemu-migration>")}
	var memory qemu.Checksum
	_, _ = memory.Write(guestsMemory)
	sizes := map[reduce.Space]int64{protocol.LayerSpace(0): diskSize, protocol.LayerSpace(1): diskSize}
	request := protocol.FinishRequest{Arguments: m.Encode(rpc.Finish), Sizes: sizes, Memory: memory}
	return protocol.Request{Finish: &request}
}

func (s *site) settleRequest(outcome commit.Outcome) protocol.Request {
	return protocol.Request{Settle: &protocol.SettleRequest{ID: s.id, Outcome: outcome}}
}

// Each of these takes a new handoff to the end of a step.

func (s *site) plan() {
	s.t.Helper()
	if obstacles := s.mustCall(s.planRequest()).Obstacles; len(obstacles) > 0 {
		s.t.Fatalf("the plan was refused: %q", obstacles)
	}
}

func (s *site) prepare() {
	s.t.Helper()
	s.plan()
	s.startEncoder(s.mustCall(prepareRequest()))
}

func (s *site) send() {
	s.t.Helper()
	s.prepare()
	s.sendAll()
}

func (s *site) hold() {
	s.t.Helper()
	s.send()
	s.mustCall(s.finishRequest())
}

func (s *site) startEncoder(prepared protocol.Reply) {
	client := s.client
	encoder, err := pipeline.NewSender(client.Context(), s.source, s.source.Settings(), client, prepared, nil)
	must(s.t, err)
	var running sync.WaitGroup
	running.Go(func() { _ = encoder.Run() }) // The client says why the session has ended.
	s.t.Cleanup(func() {
		client.Close()
		running.Wait()
		encoder.Close()
	})
	must(s.t, encoder.Ready.Wait(client.Context()))
	s.encoder = encoder
}

func (s *site) barrier(barrier reduce.Barrier) {
	s.t.Helper()
	must(s.t, s.encoder.Barrier(protocol.MemorySpace, barrier))
}

func (s *site) sendDisks() {
	s.t.Helper()
	if s.way == native {
		s.barrier(protocol.FilesSent)
	}
	for i := range s.disks {
		must(s.t, s.encoder.Write(protocol.LayerSpace(i), 0, guestsDisk))
	}
	if s.way == native {
		s.barrier(protocol.MirrorsReady)
	} else {
		s.barrier(protocol.FilesSent)
	}
	must(s.t, s.encoder.Sync())
}

func (s *site) sendAll() {
	s.t.Helper()
	s.sendDisks()
	if s.way != shutOff {
		must(s.t, s.encoder.Opaque(protocol.MemorySpace, guestsMemory))
	}
	s.barrier(protocol.AllSent)
	must(s.t, s.encoder.Sync())
}

// What the destination is left with.

func expectFailure(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want a failure that says %q", err, words)
	}
}

// files returns the content of all that is in the directory of images. That of a directory is nil.
func (s *site) files() map[string][]byte {
	files := map[string][]byte{}
	must(s.t, filepath.WalkDir(s.images, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path == s.images {
			return err
		}
		files[path] = nil
		if !entry.IsDir() {
			files[path], err = os.ReadFile(path)
		}
		return err
	}))
	return files
}

func (s *site) expectFiles(want map[string][]byte) {
	s.t.Helper()
	if got := s.files(); !maps.EqualFunc(got, want, bytes.Equal) {
		s.t.Errorf("the files are %q, want %q; if those agree, their content does not",
			slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)))
	}
}

func (s *site) expectOlderFiles() {
	s.t.Helper()
	s.expectFiles(map[string][]byte{s.disks[0]: olderDisk})
}

func (s *site) expectGuestsFiles() {
	s.t.Helper()
	s.expectFiles(map[string][]byte{s.disks[0]: guestsDisk, filepath.Dir(s.disks[1]): nil, s.disks[1]: guestsDisk})
}

func (s *site) expectDomain(state hosttest.State, storedXML string) {
	s.t.Helper()
	if got := s.libvirt.Domain(); got.State != state || got.StoredXML != storedXML {
		s.t.Errorf("the domain is %q with the definition %q, want %q with %q",
			got.State, got.StoredXML, state, storedXML)
	}
}

// expectEvents waits for the last of them, since event scripts run in the background.
func (s *site) expectEvents(want ...control.EventName) {
	s.t.Helper()
	var got []control.EventName
	hosttest.Await(s.t, "the event scripts have run", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		got = slices.Clone(s.events)
		return len(got) >= len(want)
	})
	if !slices.Equal(got, want) {
		s.t.Errorf("the events were %q, want %q", got, want)
	}
}

func (s *site) awaitProblem(words string) control.Handoff {
	s.t.Helper()
	settlement := s.settlement()
	hosttest.Await(s.t, "the status says "+words, func() bool {
		return strings.Contains(settlement.Status().Problem, words)
	})
	return settlement.Status()
}

func (s *site) awaitSettled() {
	s.t.Helper()
	hosttest.Await(s.t, "the handoff is settled", func() bool { return len(s.service.Load().Unsettled()) == 0 })
	hosttest.Await(s.t, "the guest's lock is free", func() bool { return !s.host.Guests().IsLocked(uuid) })
	if left, _ := filepath.Glob(filepath.Join(s.host.StateDir, "journal", "*")); len(left) > 0 {
		s.t.Errorf("the journal still has %q", left)
	}
	must(s.t, s.host.Journal().CheckStart(uuid))
}

// expectAsBefore checks that the handoff has left no trace, but for the guest's cache.
func (s *site) expectAsBefore() {
	s.t.Helper()
	s.awaitSettled()
	s.expectOlderFiles()
	s.expectDomain(hosttest.ShutOff, s.formerXML)
	if s.host.Tracker.Tracks(uuid) {
		s.t.Error("the guest is still tracked")
	}
}

// expectHeld checks that the copy is whole and cannot run, and that it can still be taken back.
func (s *site) expectHeld() {
	s.t.Helper()
	if state := s.record().State; state != (commit.DestinationState{Held: true}) {
		s.t.Errorf("the journal says %+v", state)
	}
	s.expectDomain(s.stateUnlessShutOff(hosttest.Paused), s.xml("current"))
	expectFailure(s.t, s.host.Journal().CheckStart(uuid), "is not settled")
	files := s.files()
	if !bytes.Equal(files[s.disks[0]], guestsDisk) || !bytes.Equal(files[s.disks[1]], guestsDisk) {
		s.t.Error("the disks are not the guest's")
	}
	if !bytes.Equal(files[s.record().Replacements[0].Aside], olderDisk) {
		s.t.Error("the older disk has not been kept")
	}
}

func (s *site) expectMoved() {
	s.t.Helper()
	s.awaitSettled()
	s.expectGuestsFiles()
	s.expectDomain(s.stateUnlessShutOff(hosttest.Running), s.xml("current"))
	if isTracked := s.host.Tracker.Tracks(uuid); isTracked != s.request.Tracked {
		s.t.Errorf("whether the guest is tracked: %t", isTracked)
	}
}

func (s *site) stateUnlessShutOff(state hosttest.State) hosttest.State {
	if s.way == shutOff {
		return hosttest.ShutOff
	}
	return state
}
