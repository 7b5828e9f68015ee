package ownership

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

// The simulation gives three hosts real records, and models their libvirt, their disks and their requests. Each step does
// with a record what the code of that name does. The hosts' clocks disagree by hours.

// A disk is the writes that it has. None is ever changed in place.
type disk []int

type guestCopy struct {
	disk           disk
	isActive, runs bool
	// isLeftover means that the guest has moved on from it.
	isLeftover bool
}

type simulatedReplica struct {
	point      disk
	generation Generation
}

// hostState is what a backup has.
type hostState struct {
	record  GuestRecord
	copy    *guestCopy
	replica *simulatedReplica
	// oldCopy can be restored, and kept has all else that only an operator would delete.
	oldCopy *guestCopy
	kept    []disk
	// sentTo is the destination of the handoff that the record names.
	sentTo int
}

func (s hostState) clone(t *testing.T) hostState {
	encoded, err := json.Marshal(s.record)
	s.record = GuestRecord{}
	if err := errors.Join(err, json.Unmarshal(encoded, &s.record)); err != nil {
		t.Fatal(err)
	}
	if s.copy != nil {
		s.copy = &guestCopy{disk: s.copy.disk, isLeftover: s.copy.isLeftover}
	}
	s.kept = slices.Clone(s.kept)
	return s
}

type simulatedHost struct {
	hostState
	number int
	skew   time.Duration
	backup *hostState
}

func (h *simulatedHost) peer() Peer { return Peer{Name: fmt.Sprint(h.number)} }

// hasOwnCopy is also true of one that is fenced.
func (h *simulatedHost) hasOwnCopy() bool { return h.copy != nil && !h.copy.isLeftover }

func (h *simulatedHost) maySend() bool {
	return h.hasOwnCopy() && !h.record.IsFenced() && len(h.record.Handoffs) == 0
}

type world struct {
	t      *testing.T
	random *rand.Rand
	hosts  []*simulatedHost
	now    time.Time
	// writes are those that must be somewhere.
	writes    []int
	lastWrite int
	log       []string
	// seen counts what has come about, so that the test can tell that it has not idled.
	seen map[string]int
}

func newWorld(t *testing.T, seed uint64, seen map[string]int) *world {
	w := &world{t: t, random: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(1e9, 0), seen: seen}
	for i := range 3 {
		w.hosts = append(w.hosts, &simulatedHost{number: i, skew: time.Duration(w.random.IntN(3)) * time.Hour})
	}
	first := w.hosts[0]
	first.copy = &guestCopy{isActive: true, runs: true}
	first.record.Found(w.newID(), w.clock(first))
	return w
}

func (w *world) newID() string                    { return fmt.Sprintf("%016x", w.random.Uint64()) }
func (w *world) clock(h *simulatedHost) time.Time { return w.now.Add(h.skew) }
func (w *world) isLost() bool                     { return w.random.IntN(4) == 0 }

func (w *world) note(what string, h, other *simulatedHost) {
	w.seen[what]++
	w.log = append(w.log, fmt.Sprint(what, " ", h.number, " ", other.number))
}

func (w *world) tell(from, to *simulatedHost) {
	if claim, hasOne := from.record.Claim(); hasOne {
		claim.Holder = cmp.Or(claim.Holder, from.peer())
		to.record.Hear(claim)
	}
	if to.record.IsFenced() && to.copy != nil {
		to.record.EditFence(func(fence *Fence) { fence.WasRunning = fence.WasRunning || to.copy.runs })
		to.copy.runs = false
	}
}

func (w *world) exchange(h, other *simulatedHost) {
	w.note("exchange", h, other)
	w.tell(h, other)
	if !w.isLost() {
		w.tell(other, h)
	}
}

func (w *world) write(h, _ *simulatedHost) {
	if h.copy != nil && h.copy.runs {
		w.lastWrite++
		w.writes = append(w.writes, w.lastWrite)
		h.copy.disk = append(slices.Clone(h.copy.disk), w.lastWrite)
	}
}

func (h *simulatedHost) setAside() {
	if h.oldCopy != nil {
		h.kept = append(h.kept, h.oldCopy.disk)
	}
	h.oldCopy, h.copy = &guestCopy{disk: h.copy.disk}, nil
	h.record.EditFence(func(fence *Fence) { fence.OldCopy = "old" })
}

func (w *world) round(h, peer *simulatedHost) {
	if !h.maySend() {
		return
	}
	generation := *h.record.Generation
	w.tell(h, peer)
	if peer.record.IsOutOfDate(generation) {
		w.note("round refused", h, peer)
		return
	}
	if peer.hasOwnCopy() {
		isGivenUp := peer.record.Fence != nil && peer.record.Fence.IsGivenUp
		if !peer.record.IsFenced() || peer.record.IsInConflict() || peer.copy.isActive && !isGivenUp {
			w.note("round waits", h, peer)
			return
		}
		w.note("set aside", h, peer)
		peer.setAside()
	}
	peer.record.Follow(Claim{Generation: generation, Holder: h.peer()})
	if peer.replica != nil {
		peer.kept = append(peer.kept, peer.replica.point)
	}
	peer.replica = &simulatedReplica{h.copy.disk, generation}
	w.note("round", h, peer)
}

// move leaves the source unsettled, as if the destination's reply had been lost.
func (w *world) move(h, to *simulatedHost) {
	if !h.maySend() || to.hasOwnCopy() || len(to.record.Handoffs) > 0 || to.record.IsOutOfDate(*h.record.Generation) {
		return
	}
	w.note("move", h, to)
	id := w.newID()
	if to.copy != nil {
		to.kept = append(to.kept, to.copy.disk)
	}
	to.copy, h.copy = h.copy, &guestCopy{disk: h.copy.disk, isLeftover: true}
	to.record.Arrive(id, w.clock(to), h.record.Generation)
	h.record.Handoffs, h.sentTo = []string{id}, to.number
	w.tell(to, h)
	if h.record.IsFenced() && !h.record.IsPromotedElsewhere() && h.record.Latest.ID == id {
		w.fail("a move has fenced its own source")
	}
}

func (w *world) settle(h, _ *simulatedHost) {
	if len(h.record.Handoffs) > 0 {
		h.record.Departure, h.record.Handoffs = &Departure{Peer: w.hosts[h.sentTo].peer()}, nil
	}
}

// promote is as with --force, on a host that can reach no other.
func (w *world) promote(h, _ *simulatedHost) {
	if h.replica == nil || len(h.record.Handoffs) > 0 || h.copy != nil && h.copy.isActive {
		return
	}
	w.note("promote", h, h)
	if h.copy != nil {
		h.setAside()
	}
	h.record.Own(h.record.Promoted(w.newID(), w.clock(h), &h.replica.generation))
	h.record.Fence = nil
	h.copy = &guestCopy{disk: h.replica.point, isActive: true, runs: true}
	h.kept, h.replica = append(h.kept, h.replica.point), nil
}

// resolve keeps the first host's copy. A reply that is lost ends the command, unless that is forced.
func (w *world) resolve(h, other *simulatedHost) {
	hasCopy := h.hasOwnCopy() || h.record.IsSetAside()
	if !hasCopy || h.record.Departure != nil || len(h.record.Handoffs) > 0 {
		return
	}
	w.note("resolve", h, other)
	chosen := h.record.Promoted(w.newID(), w.clock(h), nil)
	if !h.record.IsFenced() {
		h.record.Own(chosen)
	}
	w.tell(&simulatedHost{hostState: hostState{record: GuestRecord{Generation: &chosen}}, number: h.number}, other)
	if other.record.Fence != nil && !other.record.IsOutOfDate(chosen) {
		other.record.Fence.IsGivenUp = true
	}
	if isForced := w.isLost(); w.isLost() && !isForced {
		return
	}
	if h.record.IsSetAside() {
		h.copy, h.oldCopy = &guestCopy{disk: h.oldCopy.disk}, nil
	}
	h.record.Own(chosen)
	h.record.Fence = nil
	h.copy.isActive, h.copy.runs = true, true
}

// start is also a resume. A leftover starts as after `handoff forget`.
func (w *world) start(h, _ *simulatedHost) {
	if h.copy == nil || h.record.CheckFence() != nil || len(h.record.Handoffs) > 0 {
		return
	}
	if h.copy.isLeftover {
		w.note("forget", h, h)
	}
	h.record.Reclaim(w.newID(), w.clock(h), nil)
	*h.copy = guestCopy{disk: h.copy.disk, isActive: true, runs: true}
}

func (w *world) reboot(h, _ *simulatedHost) {
	w.note("reboot", h, h)
	h.hostState = h.clone(w.t)
}

func (w *world) backUp(h, _ *simulatedHost) { h.backup = new(h.clone(w.t)) }

// restore destroys what only that host had. That is no loss of Handoff's.
func (w *world) restore(h, _ *simulatedHost) {
	if h.backup == nil {
		return
	}
	w.note("restore", h, h)
	h.hostState = h.backup.clone(w.t)
	w.writes = slices.DeleteFunc(w.writes, func(write int) bool { return !w.has(write) })
}

func (w *world) has(write int) bool {
	return slices.ContainsFunc(w.hosts, func(h *simulatedHost) bool {
		disks := slices.Clone(h.kept)
		for _, c := range []*guestCopy{h.copy, h.oldCopy} {
			if c != nil {
				disks = append(disks, c.disk)
			}
		}
		return slices.ContainsFunc(disks, func(d disk) bool { return slices.Contains(d, write) })
	})
}

func (w *world) fail(what string) {
	w.t.Helper()
	w.t.Fatalf("%s, after:\n%s", what, strings.Join(w.log, "\n"))
}

func (w *world) step() {
	steps := []func(h, other *simulatedHost){
		w.write, w.write, w.round, w.round, w.move, w.settle, w.settle, w.exchange, w.promote, w.resolve, w.start, w.reboot,
		w.backUp, w.restore,
	}
	order := w.random.Perm(len(w.hosts))
	w.now = w.now.Add(time.Duration(w.random.IntN(60)) * time.Second)
	steps[w.random.IntN(len(steps))](w.hosts[order[0]], w.hosts[order[1]])
	if slices.ContainsFunc(w.writes, func(write int) bool { return !w.has(write) }) {
		w.fail("a write is lost")
	}
}

func (w *world) running() (count int) {
	for _, h := range w.hosts {
		if h.copy != nil && h.copy.runs {
			count++
		}
	}
	return count
}

// speak has each pair of hosts exchange claims once, and then an operator try to start each host's own copy.
func (w *world) speak() {
	if w.running() > 1 {
		w.seen["ran twice"]++
	}
	for _, from := range w.hosts {
		for _, to := range w.hosts {
			w.tell(from, to)
		}
	}
	for _, h := range w.hosts {
		if h.hasOwnCopy() {
			w.start(h, h)
		}
	}
	w.log = append(w.log, "all have spoken")
	if w.running() > 1 {
		w.fail("two copies run")
	}
}

func TestOneCopyOnceTheHostsHaveSpoken(t *testing.T) {
	const seeds, spans, steps = 2000, 4, 40
	seen := map[string]int{}
	for seed := range uint64(seeds) {
		w := newWorld(t, seed, seen)
		w.log = append(w.log, fmt.Sprint("seed ", seed))
		for range spans {
			for range steps {
				w.step()
			}
			w.speak()
		}
	}
	for _, what := range []string{"ran twice", "promote", "resolve", "restore", "forget", "set aside", "round refused", "round waits"} {
		if seen[what] < seeds/10 {
			t.Errorf("%q has come about only %d times", what, seen[what])
		}
	}
}
