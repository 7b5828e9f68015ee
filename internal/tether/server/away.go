package server

import (
	"errors"
	"time"

	"handoff/internal/control"
	"handoff/internal/owned"
	"handoff/internal/tether"
	"handoff/internal/virt/domxml"
)

// libvirt removes a guest's taps and its managed save in steps, and we may look in between.
const absenceLimit = 750 * time.Millisecond

var errSaved = errors.New("the guest is saved, and has no tap until `virsh start` resumes it")

// An away is the endpoint at the guest's host. It gives each interface a bridge that leads only home. The bridges
// outlive this process, since the guest's own taps are on them.
type away struct {
	server *server
	record tether.Away
	taps   taps
	// bridges has one for each of the record's interfaces.
	bridges  []*bridge
	firewall firewall
	remote   *remote
	// problem says why a tap passes no frames.
	problem error
	// seenAt is when the guest was last on a bridge.
	seenAt time.Time
	// isUnknownAtHome means that home's latest message says that it has no such tether.
	isUnknownAtHome bool
}

func newAway(s *server, record tether.Away) *away {
	a := &away{server: s, record: record, seenAt: time.Now(), firewall: firewall{run: runIPTables}}
	a.remote = s.newRemote(remoteKey{handoff: record.Handoff, side: control.Away}, record.Home, a)
	for _, nic := range record.Interfaces {
		a.bridges = append(a.bridges, &bridge{
			host: s.devices, nic: nic, taps: &a.taps, send: a.remote.send,
			name: tether.BridgeOf(record.Handoff, nic), address: tether.AddressOf(record.Handoff, nic),
		})
	}
	return a
}

// follow makes the bridges as the record says, and reports whether the record is still there.
func (a *away) follow(record tether.Away) bool {
	a.record = record
	if record.NeedsBridges() {
		a.problem = a.keepBridges()
		return true
	}
	var isCleared bool
	isCleared, a.problem = a.removeBridges()
	if isCleared && (record.IsClosed || a.isUnknownAtHome) {
		a.problem = a.server.store.RemoveAway(record.Handoff)
		return a.problem != nil
	}
	return true
}

func (a *away) keepBridges() (problem error) {
	isPresent := false
	for _, b := range a.bridges {
		problem = errors.Join(problem, b.keep())
		isPresent = isPresent || !b.isEmpty
	}
	problem = errors.Join(problem, a.keepRules())
	// A guest that libvirt has saved comes back to the same bridges.
	isSaved := !isPresent && domxml.HasManagedSave(a.record.Domain)
	if isPresent || isSaved || !a.record.HasArrived {
		a.seenAt = time.Now()
	}
	if time.Since(a.seenAt) > absenceLimit {
		return a.server.store.UpdateAway(a.record.Handoff, func(record *tether.Away) { record.HasLeft = true })
	}
	if isSaved && a.record.HasArrived {
		return errors.Join(problem, errSaved)
	}
	return problem
}

// keepRules has the firewall pass the frames that cannot go round it. It fails only while they do not pass.
func (a *away) keepRules() error {
	var names []string
	areDropped := false
	for _, b := range a.bridges {
		if b.needsRules {
			names = append(names, b.name)
			areDropped = areDropped || b.isBlocked
		}
	}
	if len(names) == 0 {
		return nil
	}
	if !a.record.HasRules {
		err := a.server.store.UpdateAway(a.record.Handoff, func(record *tether.Away) { record.HasRules = true })
		if err != nil {
			return err
		}
	}
	return a.firewall.allow(names, areDropped)
}

// removeBridges reports whether all has gone.
func (a *away) removeBridges() (isDone bool, err error) {
	a.closeBridges()
	var names []string
	for _, b := range a.bridges {
		names = append(names, b.name)
		err := a.server.devices.removeBridge(b.name, b.address)
		if owned.IsLeft(err) {
			a.server.warn(err.Error())
		} else if err != nil {
			return false, err
		}
	}
	return !a.record.HasRules || a.firewall.forget(names, a.server.warn), nil
}

func (a *away) closeBridges() {
	for _, b := range a.bridges {
		b.close()
	}
}

func (a *away) deliver(_ *remote, nic uint8, frame []byte) {
	if t := a.taps.of(nic); t != nil {
		t.write(frame)
	}
}

func (a *away) state() (tether.GuestState, error) { return a.record.GuestState, a.problem }

func (a *away) handle(_ *remote, m message) { a.isUnknownAtHome = m.IsUnknown }

func (a *away) status() control.Tether {
	status := a.remote.status(a.record.Guest, a.problem)
	if !a.record.NeedsBridges() {
		status.State = control.TetherEnding
	}
	return status
}

func (a *away) close() {
	a.remote.stop()
	a.closeBridges()
}
