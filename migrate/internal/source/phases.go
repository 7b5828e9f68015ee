package source

import (
	"context"
	"time"

	"handoff/internal/control"
	"handoff/internal/syncx"
)

// A transfer goes through these phases, in this order. It can fail in any but the last.
//
//	preparing      the hosts plan, and the destination starts its QEMU       prepare.go
//	    │  libvirt has its answer to Prepare
//	queued         max_handoffs others are sending                           admission.go
//	    │  its turn has come
//	starting       the destination lists what its cache has
//	    │  the encoder is ready
//	sendingDisks   files and mirrors get their first pass; memory waits      disks.go
//	    │  they have caught up, and QEMU has begun its stream
//	sendingMemory  QEMU's stream flows, and the disks send their changes     memory.go
//	    │  libvirt calls Finish
//	finishing      the disks get their last pass, and the destination        finish.go
//	    │          verifies and holds the guest
//	offered        libvirt has that answer, and decides which copy lives     settlement.go
//
// The guest's pause is no phase. It usually comes late in sendingMemory, but an operator, a
// busy disk or a migration without --live can bring it at any time. switchover.go owns it.
type phase int

const (
	preparing phase = iota
	queued
	starting
	sendingDisks
	sendingMemory
	finishing
	offered
)

// phases has a latch for each phase, which is set when the transfer enters it.
type phases [offered + 1]*syncx.Latch

func newPhases() *phases {
	var p phases
	for i := range p {
		p[i] = syncx.NewLatch()
	}
	p.enter(preparing)
	return &p
}

func (p *phases) enter(next phase)                    { p[next].Set() }
func (p *phases) reached(ph phase) bool               { return p[ph].IsSet() }
func (p *phases) onReaching(ph phase) <-chan struct{} { return p[ph].Done() }

func (p *phases) await(ctx context.Context, ph phase) error { return p[ph].Wait(ctx) }

var phaseNames = [...]string{
	preparing: "preparing", queued: "queued", starting: "starting", sendingDisks: "disks", sendingMemory: "memory",
	finishing: "finishing", offered: "committing",
}

// times returns how long the transfer was in each phase that it reached.
func (p *phases) times(began, ended time.Time) (times []control.PhaseTime) {
	for ph := preparing; ph <= offered && p.reached(ph); ph++ {
		until := ended
		if ph < offered && p.reached(ph+1) {
			until = p[ph+1].When()
		}
		times = append(times, control.PhaseTime{Name: phaseNames[ph], Seconds: until.Sub(began).Seconds()})
		began = until
	}
	return times
}
