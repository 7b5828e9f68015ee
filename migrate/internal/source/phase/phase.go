// Package phase follows how far a transfer at the source has come.
//
// A transfer goes through these phases, in this order. It can fail in any but the last.
//
//	Preparing      the hosts plan, and the destination starts its QEMU       ../prepare.go
//	    │  libvirt has its answer to Prepare
//	Queued         max_handoffs others are sending                           ../admission
//	    │  its turn has come
//	Starting       the destination lists what its cache has
//	    │  the encoder is ready
//	SendingDisks   files and mirrors get their first pass; memory waits      ../disks
//	    │  they have caught up, and QEMU has begun its stream
//	SendingMemory  QEMU's stream flows, and the disks send their changes     ../memory
//	    │  libvirt calls Finish
//	Finishing      the disks get their last pass, and the destination        ../finish.go
//	    │          verifies and holds the guest
//	Offered        libvirt has that answer, and decides which copy lives     ../settlement.go
//
// The guest's pause is no phase. It usually comes late in SendingMemory, but an operator, a
// busy disk or a migration without --live can bring it at any time. Package switchover follows it.
package phase

import (
	"context"
	"time"

	"handoff/internal/control"
	"handoff/internal/syncx"
)

// A Phase is one of those in the drawing above.
type Phase int

// The phases, in order.
const (
	Preparing Phase = iota
	Queued
	Starting
	SendingDisks
	SendingMemory
	Finishing
	Offered
)

// Progress has a latch for each phase, which is set when the transfer enters it.
type Progress [Offered + 1]*syncx.Latch

// NewProgress returns that of a transfer that is preparing.
func NewProgress() *Progress {
	var p Progress
	for i := range p {
		p[i] = syncx.NewLatch()
	}
	p.Enter(Preparing)
	return &p
}

// Enter can be repeated.
func (p *Progress) Enter(next Phase) { p[next].Set() }

// Reached reports whether the transfer has entered a phase.
func (p *Progress) Reached(ph Phase) bool { return p[ph].IsSet() }

// OnReaching is closed once the transfer has entered a phase.
func (p *Progress) OnReaching(ph Phase) <-chan struct{} { return p[ph].Done() }

// Await returns nil once the transfer has entered a phase, or the cause if ctx ends first.
func (p *Progress) Await(ctx context.Context, ph Phase) error { return p[ph].Wait(ctx) }

var names = [...]string{
	Preparing: "preparing", Queued: "queued", Starting: "starting", SendingDisks: "disks", SendingMemory: "memory",
	Finishing: "finishing", Offered: "committing",
}

// Times returns how long the transfer was in each phase that it reached.
func (p *Progress) Times(began, ended time.Time) (times []control.PhaseTime) {
	for ph := Preparing; ph <= Offered && p.Reached(ph); ph++ {
		until := ended
		if ph < Offered && p.Reached(ph+1) {
			until = p[ph+1].When()
		}
		times = append(times, control.PhaseTime{Name: names[ph], Seconds: until.Sub(began).Seconds()})
		began = until
	}
	return times
}
