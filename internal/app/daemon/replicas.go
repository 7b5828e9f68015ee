package daemon

import (
	"time"

	"handoff/internal/control"
	"handoff/internal/syncx"
)

// A replicaKey tells a guest's replica elsewhere from one of it that this host keeps.
type replicaKey struct {
	uuid      string
	direction control.Direction
}

// lateness has the replicas that were announced as late.
type lateness map[replicaKey]bool

// watchReplicas runs on both hosts, since a source that is dead raises no alarm.
func (d *Daemon) watchReplicas() {
	const lookEvery = 5 * time.Second
	late := lateness{}
	_ = syncx.Every(d.ctx, lookEvery, nil, func() error { // The function never fails.
		for _, event := range late.update(d.host.Replicas()) {
			log := d.log.WithField("domain", event.Domain).WithField("peer", event.Peer)
			log.WithField("problem", event.Error).Warn("the replica is " + event.Event)
			if err := d.host.Announce(d.ctx, event); err != nil {
				log.WithError(err).Warn("an event script has failed")
			}
		}
		if err := d.host.SweepTests(d.ctx); err != nil {
			d.log.WithError(err).Debug("the files of a replica's test may be left over")
		}
		return nil
	})
}

// checkReplicas rests between slices, to leave the disks to the guests. After a failure it rests for longer.
func (d *Daemon) checkReplicas() {
	const slice, usualRest, longRest = 5 * time.Second, 10 * time.Second, 10 * time.Minute
	for rest := usualRest; ; {
		select {
		case <-time.After(rest):
		case <-d.ctx.Done():
			return
		}
		rest = usualRest
		if err := d.host.CheckReplicas(d.ctx, slice); err != nil {
			d.log.WithError(err).Warn("the weekly check of a replica is put off")
			rest = longRest
		}
	}
}

// update returns an event for each replica that has become late, or has caught up.
func (late lateness) update(replicas []control.Replica) (events []control.Event) {
	exists := map[replicaKey]bool{}
	for _, r := range replicas {
		key := replicaKey{r.UUID, r.Direction}
		exists[key] = exists[key] || r.GetsRounds()
		switch {
		case r.IsLate() && !late[key]:
			late[key] = true
			events = append(events, eventOf(r, control.Late))
		case r.State == control.ReplicaCurrent && late[key]:
			delete(late, key)
			events = append(events, eventOf(r, control.Current))
		}
	}
	for key := range late {
		if !exists[key] {
			delete(late, key)
		}
	}
	return events
}

func eventOf(r control.Replica, name control.EventName) control.Event {
	event := control.Event{
		Version: control.EventVersion, Event: name, Side: "source", Domain: r.Domain, UUID: r.UUID, Peer: r.Peer,
		Started: r.Newest, Time: time.Now(), Error: r.Problem,
	}
	if r.Direction == control.Incoming {
		event.Side = "destination"
	}
	return event
}
