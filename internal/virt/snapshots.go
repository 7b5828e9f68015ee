package virt

import (
	"fmt"
	"slices"

	"github.com/digitalocean/go-libvirt"

	"handoff/internal/virt/domxml"
)

// Records reads the metadata of the domain's snapshots and checkpoints.
func (d Domain) Records() (records domxml.Records, err error) {
	api := d.conn.api
	snapshots, _, err := api.DomainListAllSnapshots(d.handle, 1, uint32(libvirt.DomainSnapshotListTopological))
	if err != nil {
		return records, err
	}
	for _, snapshot := range snapshots {
		xml, err := api.DomainSnapshotGetXMLDesc(snapshot, uint32(libvirt.DomainSnapshotXMLSecure))
		if err != nil {
			return records, err
		}
		isCurrent, err := api.DomainSnapshotIsCurrent(snapshot, 0)
		if err != nil {
			return records, err
		}
		record := domxml.SnapshotRecord{Name: snapshot.Name, XML: xml, IsCurrent: isCurrent != 0}
		records.Snapshots = append(records.Snapshots, record)
	}
	checkpoints, _, err := api.DomainListAllCheckpoints(d.handle, 1, uint32(libvirt.DomainCheckpointListTopological))
	if err != nil {
		return records, err
	}
	for _, checkpoint := range checkpoints {
		xml, err := api.DomainCheckpointGetXMLDesc(checkpoint, uint32(libvirt.DomainCheckpointXMLSecure))
		if err != nil {
			return records, err
		}
		records.Checkpoints = append(records.Checkpoints, domxml.SnapshotRecord{Name: checkpoint.Name, XML: xml})
	}
	return records, nil
}

// ForgetSnapshots removes their records, and none of their data.
func (d Domain) ForgetSnapshots(records domxml.Records) error {
	for _, record := range slices.Backward(records.Snapshots) {
		snapshot := libvirt.DomainSnapshot{Name: record.Name, Dom: d.handle}
		if err := d.conn.api.DomainSnapshotDelete(snapshot, libvirt.DomainSnapshotDeleteMetadataOnly); err != nil {
			return fmt.Errorf("snapshot %q: %w", record.Name, err)
		}
	}
	return nil
}

// Redefine gives libvirt the records. It can be repeated.
func (d Domain) Redefine(records domxml.Records) error {
	for _, record := range records.Snapshots {
		flags := libvirt.DomainSnapshotCreateRedefine
		if record.IsCurrent {
			flags |= libvirt.DomainSnapshotCreateCurrent
		}
		if _, err := d.conn.api.DomainSnapshotCreateXML(d.handle, record.XML, uint32(flags)); err != nil {
			return fmt.Errorf("snapshot %q: %w", record.Name, err)
		}
	}
	for _, record := range records.Checkpoints {
		const flags = uint32(libvirt.DomainCheckpointCreateRedefine)
		if _, err := d.conn.api.DomainCheckpointCreateXML(d.handle, record.XML, flags); err != nil {
			return fmt.Errorf("checkpoint %q: %w", record.Name, err)
		}
	}
	return nil
}
