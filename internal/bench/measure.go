package main

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"handoff/internal/lab"
)

// A result is one migration, as seen from outside.
type result struct {
	Time     time.Duration `json:"time"`
	Downtime time.Duration `json:"downtime"`
	Bytes    int64         `json:"bytes"`
	// Busy is the share of the time from the first data to the last that the link was sending.
	Busy float64 `json:"busy"`
	// Capped means that it was aborted, so Time and Bytes are lower bounds.
	Capped bool `json:"capped,omitempty"`
}

func (r result) columns() string {
	if r.Capped {
		return fmt.Sprintf("over %.0f s\tdid not finish\tover %.1f MB", r.Time.Seconds(), float64(r.Bytes)/1e6)
	}
	return fmt.Sprintf("%.1f s\t%.2f s\t%.1f MB", r.Time.Seconds(), r.Downtime.Seconds(), float64(r.Bytes)/1e6)
}

func (b *bench) linkBytes() int64 {
	bytes, err := b.Link.Bytes()
	b.must(err)
	return bytes
}

func viaHandoff(g *lab.Guest, to *lab.Host, flags ...string) []string {
	return slices.Concat([]string{"migrate"}, flags, []string{g.Name, to.HandoffURI()})
}

func viaStock(g *lab.Guest, to *lab.Host, flags ...string) []string {
	return slices.Concat([]string{"migrate"}, flags, []string{g.Name, to.StockURI(), "tcp://" + to.Address})
}

// measure runs virsh for at most limit, and then has the guest check itself. Each
// second it calls progress, if that is not nil.
func (b *bench) measure(g *lab.Guest, from *lab.Host, virsh []string, limit time.Duration, progress func(result)) (r result) {
	g.TakeMoves()
	b.Link.TakeUsage(from)
	before, began, done := b.linkBytes(), time.Now(), make(chan error, 1)
	sample := func() { r.Time, r.Bytes = time.Since(began), b.linkBytes()-before }
	go func() {
		_, err := from.Virsh(virsh...)
		done <- err
	}()
	for tick := time.Tick(time.Second); ; {
		select {
		case err := <-done:
			sample()
			b.must(err)
			r.Busy = b.Link.TakeUsage(from).BusyShare()
			b.must(g.Verify(b.Other(from)))
			moves := g.TakeMoves()
			if len(moves) != 1 {
				b.must(errors.New("the guest ran on both hosts at once"))
			}
			r.Downtime = moves[0].Downtime
			return r
		case <-tick:
			if sample(); progress != nil {
				progress(r)
			}
			if r.Time >= limit {
				r.Capped, r.Busy = true, b.Link.TakeUsage(from).BusyShare()
				_, _ = from.Virsh("domjobabort", g.Name) // it may just have ended
				<-done
				return r
			}
		}
	}
}
