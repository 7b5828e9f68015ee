package commit

import (
	"errors"
	"math/rand/v2"
	"testing"
)

type qemu int

const (
	absent qemu = iota
	paused
	running
	// exiting never runs again, but the kernel has yet to free its memory.
	exiting
)

var (
	errInjected = errors.New("injected failure")
	errCrash    = errors.New("injected crash")
)

// A world is two hosts, their libvirtds and the link, stepped in a random order.
type world struct {
	t      *testing.T
	seed   uint64
	random *rand.Rand
	stormy bool // whether faults happen

	source        *Source // nil while its daemon is down
	sourceJournal *SourceState
	sourceLive    bool // the daemon is still in the handoff
	sourceQEMU    qemu
	job           bool // libvirtd is in the migration
	replyTaken    bool
	isWatching    bool // the daemon waits for its QEMU to end, with libvirtd still connected
	migrated      bool // as QEMU's log has it
	ranAgain      bool
	shutDown      bool

	destination        *Destination
	destinationJournal *DestinationState
	destinationLive    bool
	destinationQEMU    qemu
	finishSent         bool
	replySent          bool
	delayed            []Outcome // messages that the link still holds
}

// act does a thing, unless it fails first. A daemon may crash before it or after.
func (w *world) act(thing func()) error {
	roll := w.random.IntN(12)
	if !w.stormy {
		roll = -1
	}
	if roll != 0 && roll != 1 {
		thing()
	}
	switch roll {
	case 0, 2:
		return errInjected
	case 1, 3:
		panic(errCrash)
	}
	return nil
}

func crashes(step func()) (crashed bool) {
	defer func() {
		if r := recover(); r == errCrash { //nolint:errorlint // it is not wrapped
			crashed = true
		} else if r != nil {
			panic(r)
		}
	}()
	step()
	return false
}

type sourceSide struct{ *world }

func (s sourceSide) Save(state SourceState) error { return s.act(func() { s.sourceJournal = &state }) }
func (s sourceSide) Forget() error                { return s.act(func() { s.sourceJournal = nil }) }

func (s sourceSide) Fate() (fate Fate, err error) {
	err = s.act(func() {
		switch {
		case s.sourceQEMU == absent && s.migrated:
			fate = Migrated
		case s.sourceQEMU == absent:
			fate = Vanished
		case !s.job && s.sourceQEMU != exiting:
			fate = Survived
		}
	})
	return fate, err
}

func (s sourceSide) Restore(outcome Outcome) error {
	if s.job {
		return ErrPending
	}
	return s.act(func() {
		if outcome == Stay && s.sourceQEMU == paused {
			s.sourceQEMU, s.ranAgain = running, true
		}
	})
}

func (s sourceSide) Tell(outcome Outcome) (answer error) {
	if s.stormy && s.random.IntN(3) == 0 {
		s.delayed = append(s.delayed, outcome)
		return errInjected
	}
	err := s.act(func() { answer = s.deliver(outcome) })
	return errors.Join(err, answer)
}

type destinationSide struct{ *world }

func (d destinationSide) Save(state DestinationState) error {
	return d.act(func() { d.destinationJournal = &state })
}
func (d destinationSide) Forget() error  { return d.act(func() { d.destinationJournal = nil }) }
func (d destinationSide) Discard() error { return d.act(func() { d.destinationQEMU = absent }) }

func (d destinationSide) Adopt() error {
	return d.act(func() {
		if d.destinationQEMU == paused {
			d.destinationQEMU = running
		}
	})
}

func (w *world) atSource(step func()) {
	if w.source != nil && w.sourceJournal != nil && crashes(step) {
		w.source, w.sourceLive, w.isWatching = nil, false, false
	}
}

func (w *world) atDestination(step func()) {
	if w.destination != nil && w.destinationJournal != nil && crashes(step) {
		w.destination, w.destinationLive = nil, false
	}
}

func (w *world) deliver(outcome Outcome) error {
	err := errInjected
	if w.destinationJournal == nil {
		return nil
	}
	w.destinationLive = false
	w.atDestination(func() { err = w.destination.Hear(outcome) })
	if errors.Is(err, ErrConflict) || errors.Is(err, ErrNotHeld) {
		w.t.Fatalf("seed %d: the hosts disagree: %v", w.seed, err)
	}
	return err
}

// progress is all that may happen next with nothing going wrong.
func (w *world) progress() []func() {
	return []func(){
		func() {
			if w.sourceLive && w.job && !w.finishSent {
				w.sourceQEMU, w.finishSent = paused, true
			}
		},
		func() {
			w.atDestination(func() {
				if w.destinationLive && w.finishSent && !w.replySent {
					w.replySent = w.destination.Hold() == nil
					w.destinationLive = false
				}
			})
		},
		func() {
			w.atSource(func() {
				if w.sourceLive && w.replySent {
					w.replyTaken = w.source.Offer() == nil && w.job
					w.isWatching = w.replyTaken
				}
				w.sourceLive = w.sourceLive && !w.replySent && w.destinationLive
			})
		},
		w.confirm,
		func() {
			w.atSource(func() {
				if w.isWatching && w.sourceQEMU == exiting {
					w.isWatching = false
					_ = w.source.Decide(Move) // settling finds the same
				}
			})
		},
		func() {
			if w.sourceQEMU == exiting && (!w.stormy || w.random.IntN(8) == 0) {
				w.sourceQEMU = absent
			}
		},
		func() {
			w.atSource(func() {
				if !w.sourceLive {
					_ = w.source.Settle() // it is tried again
				}
			})
		},
		func() {
			w.destinationLive = w.destinationLive && (w.sourceLive || w.random.IntN(4) > 0)
			w.atDestination(func() {
				if !w.destinationLive {
					_ = w.destination.Settle() // it is tried again
				}
			})
		},
		func() {
			if w.source == nil && w.sourceJournal != nil {
				w.source = &Source{SourceState: *w.sourceJournal, World: sourceSide{w}}
			}
			if w.destination == nil && w.destinationJournal != nil {
				w.destination = &Destination{*w.destinationJournal, destinationSide{w}}
			}
		},
		func() {
			if n := len(w.delayed); n > 0 {
				_ = w.deliver(w.delayed[w.random.IntN(n)]) // nobody waits for the answer
			}
		},
	}
}

// confirm is the source's libvirtd ending the migration.
func (w *world) confirm() {
	switch {
	case !w.job || w.sourceLive:
		return
	case w.replyTaken:
		w.sourceQEMU, w.migrated = exiting, true
	default:
		w.sourceQEMU, w.ranAgain = running, true
	}
	w.job = false
}

func (w *world) faults() []func() {
	return []func(){
		func() { w.source, w.sourceLive, w.isWatching = nil, false, false },
		func() { w.destination, w.destinationLive = nil, false },
		func() { w.sourceLive = false },
		func() { w.destinationLive = false },
		func() { w.job, w.isWatching = false, false }, // virsh or libvirtd dies, leaving the guest as it is
		func() {
			if !w.job && w.sourceQEMU == running {
				w.sourceQEMU, w.shutDown = absent, true
			}
		},
	}
}

func (w *world) check() {
	hasEnded := w.sourceQEMU == absent || w.sourceQEMU == exiting
	if w.destinationQEMU == running && (!hasEnded || w.ranAgain) {
		w.t.Fatalf("seed %d: the guest runs twice, or from an old state", w.seed)
	}
	if hasEnded && w.destinationQEMU == absent && !w.shutDown {
		w.t.Fatalf("seed %d: the guest is lost", w.seed)
	}
}

// run returns how the handoff ended.
func (w *world) run() string {
	faultOdds := 2 + w.random.IntN(30)
	for step := range 400 {
		steps := w.progress()
		w.stormy = step < 100
		if w.stormy && w.random.IntN(faultOdds) == 0 {
			steps = w.faults()
		}
		steps[w.random.IntN(len(steps))]()
		w.sourceLive = w.sourceLive && (w.job || w.finishSent)
		w.check()
	}
	settled := w.sourceJournal == nil && w.destinationJournal == nil
	switch {
	case settled && w.destinationQEMU == running:
		return "moved"
	case settled && w.destinationQEMU == absent && (w.sourceQEMU == running || w.shutDown):
		return "stayed"
	case w.shutDown && w.sourceJournal != nil && errors.Is(w.source.Settle(), ErrUnknown):
		if errors.Join(w.source.Decide(Stay), w.source.Settle()) == nil && w.destinationQEMU == absent {
			return "resolved by an operator"
		}
	}
	w.t.Fatalf("seed %d: never settled: %+v", w.seed, w)
	return ""
}

func TestOneCopyUnderAnySchedule(t *testing.T) {
	endings := map[string]int{}
	for seed := range uint64(20000) {
		w := &world{
			t: t, seed: seed, random: rand.New(rand.NewPCG(seed, 0)),
			sourceJournal: &SourceState{}, sourceLive: true, sourceQEMU: running, job: true,
			destinationJournal: &DestinationState{}, destinationLive: true, destinationQEMU: paused,
		}
		w.source, w.destination = &Source{World: sourceSide{w}}, &Destination{World: destinationSide{w}}
		endings[w.run()]++
	}
	if len(endings) != 3 {
		t.Errorf("the schedules reached only these endings: %v", endings)
	}
	t.Log(endings)
}

func TestSourceLearnsOfAnOperatorsContraryDecision(t *testing.T) {
	w := &world{t: t, random: rand.New(rand.NewPCG(0, 0)), destinationQEMU: paused}
	d := &Destination{World: destinationSide{w}}
	if d.Force(Move) == nil {
		t.Error("an operator could resume an incomplete copy")
	}
	if err := errors.Join(d.Hold(), d.Force(Move)); err != nil || w.destinationJournal == nil {
		t.Fatalf("forced with %v, journal %v", err, w.destinationJournal)
	}
	err := d.Hear(Stay)
	if !errors.Is(err, ErrConflict) || w.destinationQEMU != running || w.destinationJournal != nil {
		t.Errorf("heard with %v, QEMU in state %d, journal %v", err, w.destinationQEMU, w.destinationJournal)
	}
}
