package round

import (
	"bytes"
	"context"
	"fmt"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"handoff/internal/control"
	"handoff/internal/link"
	"handoff/internal/retention"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/hosttest"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/store"
	"handoff/migrate/internal/replica/sums"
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

// A fakeDisk has dirty bitmaps as QEMU's node does.
type fakeDisk struct {
	target  string
	content []byte
	// bitmaps have the numbers of the blocks that were written.
	bitmaps map[string]map[int64]bool
}

func (d *fakeDisk) write(offset int64, data []byte) {
	copy(d.content[offset:], data)
	for block := range sums.Blocks.Units(storage.Extent{Offset: offset, Length: int64(len(data))}) {
		for _, bitmap := range d.bitmaps {
			bitmap[block.Offset/sums.BlockSize] = true
		}
	}
}

type fakeView struct {
	content []byte
	dirty   map[int64]bool
}

func (v fakeView) Read(offset int64, data []byte) error {
	copy(data, v.content[offset:])
	return nil
}

func (v fakeView) blocks(within storage.Extent, isWanted func(storage.Extent) bool) iter.Seq2[storage.Extent, error] {
	return func(yield func(storage.Extent, error) bool) {
		var runs []storage.Extent
		for block := range sums.Blocks.Units(within) {
			if isWanted(block) {
				runs = appendJoined(runs, block)
			}
		}
		for _, run := range runs {
			if !yield(run, nil) {
				return
			}
		}
	}
}

func (v fakeView) Data(within storage.Extent) iter.Seq2[storage.Extent, error] {
	return v.blocks(within, func(e storage.Extent) bool { return !sums.IsZero(v.content[e.Offset:e.End()]) })
}

func (v fakeView) changes(within storage.Extent) iter.Seq2[storage.Extent, error] {
	return v.blocks(within, func(e storage.Extent) bool { return v.dirty[e.Offset/sums.BlockSize] })
}

// A pair is a fake guest on one host, and a real store on its peer, on loopback.
type pair struct {
	t          *testing.T
	host, peer *local.Host
	store      *store.Service
	sessions   atomic.Int32

	disks      []*fakeDisk
	definition string
	// image and template are what the guest says of each disk's files.
	image, template *storage.Info
	passes          int
	spoolLimit      int64
	// afterInstant, if set, is called in each capture, as the guest goes on.
	afterInstant func()
	// atInstant is the disks' content at the latest capture, by their targets.
	atInstant map[string][]byte
	current   *try

	isEncrypted bool
	quiesces    bool
	freezes     int
	freezeErr   error
}

func newPair(t *testing.T, keep int, contents ...[]byte) *pair {
	t.Helper()
	p := &pair{t: t, host: hosttest.NewHost(t), peer: hosttest.NewHost(t), spoolLimit: mostSpooled}
	p.definition = "<domain/>"
	settings := *p.peer.Settings().Config
	settings.DiskDirectories = []string{t.TempDir()}
	p.peer.Configure(&settings)
	p.store = store.NewService(p.peer)
	hosttest.AddPeer(p.peer, "a", p.host, "")
	t.Cleanup(p.awaitPeer)
	hosttest.AddPeer(p.host, "b", p.peer, hosttest.Listen(t, p.peer, p.serve))
	for _, content := range contents {
		p.addDisk(content)
	}
	must(t, p.add("a", retention.Policy{Last: keep}))
	return p
}

func (p *pair) add(peer string, keep retention.Policy) error {
	add := &protocol.ReplicaAdd{Name: "g", Disks: p.offers(), Keep: keep}
	_, err := p.store.Add(p.t.Context(), peer, &protocol.ReplicaRequest{UUID: uuid, Add: add}, nil)
	return err
}

func (p *pair) addDisk(content []byte) {
	p.passes++
	p.disks = append(p.disks, &fakeDisk{fmt.Sprint("vd", p.passes), content, map[string]map[int64]bool{}})
}

func (p *pair) offers() (offers []protocol.ReplicaDisk) {
	for _, disk := range p.disks {
		offers = append(offers, protocol.ReplicaDisk{
			Target: disk.target, Size: int64(len(disk.content)), Image: p.image, Template: p.template,
			IsEncrypted: p.isEncrypted,
		})
	}
	return offers
}

func (p *pair) awaitPeer() {
	hosttest.Await(p.t, "the peer has ended its sessions", func() bool { return p.sessions.Load() == 0 })
}

// serve does what the daemon's session does for a round.
func (p *pair) serve(session *link.Session) {
	p.sessions.Add(1)
	defer p.sessions.Add(-1)
	lane, receiver := session.Lane(link.Control), p.store.NewReceiver(session)
	var reporting sync.Once
	fail := func(err error) {
		reporting.Do(func() { _ = protocol.Write(lane, protocol.Reply{Failure: rpc.AsError(err)}) })
	}
	defer context.AfterFunc(receiver.Context(), func() { fail(context.Cause(receiver.Context())) })()
	for {
		request, err := protocol.Read[protocol.Request](lane)
		reply := protocol.Reply{Extensions: request.Extensions.Agree()}
		if asked := request.Replica; asked != nil && asked.Begin != nil {
			reply, err = receiver.Begin("a", asked)
		} else if asked != nil {
			reply, err = receiver.Answer(asked)
		}
		if err == nil {
			err = protocol.Write(lane, reply)
		}
		if err != nil {
			fail(err)
			receiver.End(err)
			return
		}
	}
}

func (p *pair) beginPass(_ context.Context, states []protocol.DiskState) (record string, has []bool, err error) {
	p.passes++
	record = fmt.Sprint("record", p.passes)
	for i, disk := range p.disks {
		since := disk.bitmaps[states[i].Since]
		has = append(has, since != nil)
		disk.bitmaps = map[string]map[int64]bool{record: {}}
		if since != nil {
			disk.bitmaps[states[i].Since] = since
		}
	}
	return record, has, nil
}

func (p *pair) capture(_ context.Context, order captureOrder, use func(*capture) error) error {
	record, states := order.record, order.states
	taken := &capture{
		instant: time.Now(), files: map[string][]byte{"domain.xml": []byte(p.definition)},
		mustEnd: func() bool { return false },
	}
	if order.quiesces {
		p.freezes++
		taken.isQuiesced, taken.freezeErr = p.freezeErr == nil, p.freezeErr
	}
	p.atInstant = map[string][]byte{}
	for i, disk := range p.disks {
		if disk.bitmaps[record] == nil || disk.bitmaps[states[i].Since] == nil {
			return errChanged
		}
		p.atInstant[disk.target] = slices.Clone(disk.content)
		taken.disks = append(taken.disks, fakeView{p.atInstant[disk.target], disk.bitmaps[states[i].Since]})
	}
	if p.afterInstant != nil {
		p.afterInstant()
	}
	return use(taken)
}

// tryRound returns once the peer has let go of the replica too.
func (p *pair) tryRound(verifies bool) (receipt control.Receipt, problem string) {
	defer p.awaitPeer()
	p.current = newTry(p.host.Lifetime, p.host, control.Job{JobOrder: control.JobOrder{UUID: uuid}, IsToVerify: verifies}, "b")
	p.current.job.Quiesces = p.quiesces
	p.current.spoolLimit = p.spoolLimit
	p.current.find = func(context.Context) (*description, guest, error) {
		return &description{definition: &domxml.Definition{Name: "g", UUID: uuid}, offers: p.offers()}, p, nil
	}
	result := p.current.Run()
	if result.Receipt == nil {
		return control.Receipt{SentBytes: result.SentBytes}, result.Problem
	}
	return *result.Receipt, ""
}

// round fails the test unless the newest point is then the guest at its latest capture.
func (p *pair) round() control.Receipt {
	p.t.Helper()
	receipt, problem := p.tryRound(false)
	if problem != "" {
		p.t.Fatal(problem)
	}
	points := p.points()
	p.expect(points[len(points)-1], p.atInstant)
	return receipt
}

func (p *pair) points() []control.RecoveryPoint {
	p.t.Helper()
	replicas, err := p.store.List()
	must(p.t, err)
	return replicas[0].Points
}

func (p *pair) holds(point control.RecoveryPoint, want map[string][]byte) bool {
	p.t.Helper()
	for target, content := range want {
		if point.Disks[target] == "" {
			return false
		}
		image, err := storage.OpenImage(storage.Layer{Path: p.readable(point, target), Format: storage.QCOW2})
		must(p.t, err)
		got := make([]byte, image.Size())
		must(p.t, image.Read(0, got))
		image.Close()
		if !bytes.Equal(got, content) {
			return false
		}
	}
	return len(point.Disks) == len(want)
}

func (p *pair) expect(point control.RecoveryPoint, want map[string][]byte) {
	p.t.Helper()
	if !p.holds(point, want) {
		p.t.Fatalf("the point %v differs from the guest at its instant", point.Disks)
	}
}
