package migrate

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"handoff/internal/owned"
	"handoff/internal/virt"
	"handoff/migrate/commit"
	"handoff/storage"
)

var (
	errOtherQEMU   = errors.New("the domain has a QEMU that this handoff did not start")
	errQEMUPending = errors.New("libvirt is still starting or ending the domain's QEMU")
	errCopyResumed = errors.New("the guest stayed at the source, yet someone has resumed the copy on this host; " +
		"find out which of the two has the work to keep, and shut the other down")
)

// Discard implements commit.DestinationWorld.
func (a *arrival) Discard() error {
	err := withDomain(a.host.ctx, a.UUID, a.discardDomain)
	if errors.Is(err, errOtherQEMU) {
		a.warn(fmt.Sprintf("left the domain and its disks %q alone: %v", a.paths, err))
		a.herald.end(commit.Stay)
		return nil
	} else if err != nil {
		return err
	}
	defer a.herald.end(commit.Stay)
	return a.excuse(a.restoreDisks())
}

// excuse turns an error into a warning, once an operator has given up on the clear-up.
func (a *arrival) excuse(err error) error {
	if err == nil || !a.excused {
		return err
	}
	a.warn(fmt.Sprintf("left the disks %q as they are: %v", a.paths, err))
	return nil
}

func (a *arrival) restoreDisks() error {
	for _, file := range a.record.Borrowed {
		if err := file.restoreOwner(); err != nil {
			a.warn(err.Error())
		}
	}
	if err := a.host.Tracker.Release(a.UUID); err != nil {
		return err
	}
	if a.record.StartsTracking {
		if err := a.host.Tracker.Untrack(a.UUID); err != nil {
			return err
		}
	}
	var failures []error
	for _, r := range slices.Backward(a.record.Replacements) {
		if a.transfer == nil || !a.transfer.neverWrote(r) {
			failures = append(failures, r.UndoAfter(a.custody, a.reportLeft))
		}
	}
	return errors.Join(failures...)
}

func (a *arrival) reportLeft(left error) { a.warn(left.Error()) }

// undoDrafts is for replacements that were never installed.
func undoDrafts(replacements []storage.Replacement) (err error) {
	for _, r := range slices.Backward(replacements) {
		if !r.Device {
			err = errors.Join(err, r.Undo())
		}
	}
	return err
}

// checkOurQEMU fails unless an active domain's QEMU is the one that this handoff started.
// The same UUID may have come by other means while the daemon was down.
func (a *arrival) checkOurQEMU(domain *virt.Domain) error {
	qemu, err := findQEMU(domain.Name())
	if err != nil {
		return errQEMUPending
	}
	if a.record.QEMU != nil && a.record.QEMU.is(qemu) {
		return nil
	}
	// One whose Prepare was cut short was never journalled, and libvirt ends that by itself.
	if job, err := domain.Job(); err != nil || job.Active || !qemu.lives() {
		return errQEMUPending
	}
	return errOtherQEMU
}

func (a *arrival) discardDomain(conn *virt.Conn, domain *virt.Domain, state virt.State) (err error) {
	decoys := a.host.decoys(a.ID, a.record.Borrowed)
	defer func() { err = errors.Join(err, decoys.remove()) }()
	if state != virt.Off {
		if err := a.checkOurQEMU(domain); err != nil {
			return err
		}
		if state == virt.Running {
			return errCopyResumed
		}
	}
	if domain == nil {
		return nil
	}
	if err := decoys.place(); err != nil {
		return err
	}
	if state != virt.Off {
		if err := a.destroy(domain); err != nil {
			return err
		}
	}
	return a.restoreDefinition(conn, domain)
}

func (a *arrival) destroy(domain *virt.Domain) error {
	err := domain.Destroy()
	// QEMU had the disks until now, and may have written to them as it ended.
	a.custody = owned.Custody{Until: time.Now().Add(owned.ClockSlack), Unbroken: true}
	// libvirt may have been ending it too, since the connection that prepared it has closed.
	if state, stateErr := domain.State(); stateErr == nil && state == virt.Off {
		return nil
	}
	return err
}

// restoreDefinition takes back the definition that Finish stored.
func (a *arrival) restoreDefinition(conn *virt.Conn, domain *virt.Domain) error {
	if !a.record.Defines {
		return nil
	}
	stored, err := domain.StoredXML()
	switch {
	case err != nil || stored == a.record.FormerXML:
		return err
	case !a.custody.Unbroken && digestOfXML(stored) != a.record.DefinedDigest:
		a.warn("left the domain's definition alone: it may not be the one that this handoff stored")
		return nil
	case a.record.FormerXML == "":
		return domain.Undefine()
	}
	return conn.Define(a.record.FormerXML)
}

func digestOfXML(xml string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(xml))) }
