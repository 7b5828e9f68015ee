package virt

import (
	"context"
	"encoding/json"
	"strings"
	"sync"
	"time"

	"github.com/digitalocean/go-libvirt"
)

// An Event is something that QEMU reports during a migration.
type Event int

// The events.
const (
	// Stopped means that the guest's CPUs have stopped.
	Stopped Event = iota
	// Cancelling comes at once, while libvirt itself waits for QEMU's last write.
	Cancelling
	// LaterPass means that QEMU has been through memory, and starts on what changed.
	LaterPass
	// Spinning means that QEMU finds next to nothing in each pass, and yet does not end. Only
	// Stopped and PostCopy can follow it.
	Spinning
	// PostCopy means that QEMU has switched to post-copy. It may come twice.
	PostCopy
)

// So many passes in so short a time are spinning.
const (
	spinPasses = 64
	spinTime   = 250 * time.Millisecond
)

// Watch subscribes to events. The function that it returns passes them on, until ctx or the
// domain's connection ends.
func (d Domain) Watch(ctx context.Context, handle func(Event)) (run func(), err error) {
	// QEMU's own STOP has no details, and the binding drops such events.
	lifecycle, err := d.conn.api.LifecycleEvents(context.Background())
	if err != nil {
		return nil, err
	}
	// A spinning QEMU reports tens of thousands of passes a second. libvirtd would queue them
	// all for us, ahead of its answers, so they come on a connection that we can close.
	monitor, err := ConnectWithin(ctx)
	if err != nil {
		return nil, err
	}
	fromQEMU, err := monitor.api.SubscribeQEMUEvents(context.Background(), d.Name())
	if err != nil {
		monitor.Close()
		return nil, err
	}
	return func() {
		var both sync.WaitGroup
		defer both.Wait()
		defer monitor.Close()
		both.Go(func() {
			relayUntilSpinning(fromQEMU, handle)
			monitor.Close()
			for range fromQEMU {
				// The binding waits until its events are taken.
			}
		})
		for event := range lifecycle {
			if event.Dom.UUID != d.handle.UUID || event.Event != int32(libvirt.DomainEventSuspended) {
				continue
			}
			handle(Stopped)
			if event.Detail == int32(libvirt.DomainEventSuspendedPostcopy) {
				handle(PostCopy)
			}
		}
	}, nil
}

func relayUntilSpinning(events <-chan libvirt.DomainEvent, handle func(Event)) {
	var spanBegan time.Time
	for event := range events {
		var details struct {
			ID     string
			Status string
			Pass   int
		}
		if json.Unmarshal(event.Details, &details) != nil {
			continue
		}
		if event.Event == "MIGRATION" && details.Status == "cancelling" {
			handle(Cancelling)
		}
		// To end one mirror, a newer QEMU waits for the writes of the others, and libvirt answers nothing meanwhile.
		// So this is the only sign that those must fail. No migration outlives a mirror that is aborted.
		isMirror := strings.HasPrefix(details.ID, "drive-")
		if event.Event == "JOB_STATUS_CHANGE" && isMirror && details.Status == "aborting" {
			handle(Cancelling)
		}
		if event.Event == "MIGRATION" && strings.HasPrefix(details.Status, "postcopy-") {
			handle(PostCopy)
		}
		if event.Event != "MIGRATION_PASS" || details.Pass <= 1 {
			continue
		}
		handle(LaterPass)
		if details.Pass%spinPasses != 0 {
			continue
		}
		at := time.Unix(int64(event.Seconds), int64(event.Microseconds)*int64(time.Microsecond))
		if at.Sub(spanBegan) < spinTime {
			go handle(Spinning)
			return
		}
		spanBegan = at
	}
}
