package virt

import (
	"fmt"
	"slices"

	"github.com/digitalocean/go-libvirt"
	"libvirt.org/go/libvirtxml"
)

// Records are libvirt's of a domain's snapshots and checkpoints, parents first. The data that they
// describe is in the domain's disks.
type Records struct {
	Snapshots   []Record `json:"snapshots,omitempty"`
	Checkpoints []Record `json:"checkpoints,omitempty"`
}

// A Record is one of them.
type Record struct {
	Name      string `json:"name"`
	XML       string `json:"xml"`
	IsCurrent bool   `json:"current,omitempty"`
}

// IsEmpty reports whether there are none.
func (r Records) IsEmpty() bool { return len(r.Snapshots)+len(r.Checkpoints) == 0 }

// Records reads them.
func (d Domain) Records() (records Records, err error) {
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
		records.Snapshots = append(records.Snapshots, Record{Name: snapshot.Name, XML: xml, IsCurrent: isCurrent != 0})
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
		records.Checkpoints = append(records.Checkpoints, Record{Name: checkpoint.Name, XML: xml})
	}
	return records, nil
}

// ForgetSnapshots removes their records, and none of their data.
func (d Domain) ForgetSnapshots(records Records) error {
	for _, record := range slices.Backward(records.Snapshots) {
		snapshot := libvirt.DomainSnapshot{Name: record.Name, Dom: d.handle}
		if err := d.conn.api.DomainSnapshotDelete(snapshot, libvirt.DomainSnapshotDeleteMetadataOnly); err != nil {
			return fmt.Errorf("snapshot %q: %w", record.Name, err)
		}
	}
	return nil
}

// Redefine gives libvirt the records. It can be repeated.
func (d Domain) Redefine(records Records) error {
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
		if _, err := d.conn.api.DomainCheckpointCreateXML(d.handle, record.XML, uint32(libvirt.DomainCheckpointCreateRedefine)); err != nil {
			return fmt.Errorf("checkpoint %q: %w", record.Name, err)
		}
	}
	return nil
}

// Edit returns the records with each one's XML changed.
func (r Records) Edit(edit func(string) (string, error)) (edited Records, err error) {
	edited = Records{Snapshots: slices.Clone(r.Snapshots), Checkpoints: slices.Clone(r.Checkpoints)}
	for _, list := range [][]Record{edited.Snapshots, edited.Checkpoints} {
		for i := range list {
			if list[i].XML, err = edit(list[i].XML); err != nil {
				return edited, err
			}
		}
	}
	return edited, nil
}

// FilesOfSnapshot lists those that hold a snapshot's data, or that it has made.
func FilesOfSnapshot(record Record) (paths []string, err error) {
	var snapshot libvirtxml.DomainSnapshot
	if err := snapshot.Unmarshal(record.XML); err != nil {
		return nil, fmt.Errorf("read snapshot %q: %w", record.Name, err)
	}
	if snapshot.Memory != nil && snapshot.Memory.File != "" {
		paths = append(paths, snapshot.Memory.File)
	}
	if snapshot.Disks == nil {
		return paths, nil
	}
	for _, disk := range snapshot.Disks.Disks {
		if disk.Snapshot == "no" {
			continue
		}
		made, _ := parseSource(disk.Source)
		paths = append(paths, made.Path, pathAtSnapshot(&snapshot, disk.Name))
	}
	return slices.DeleteFunc(paths, func(path string) bool { return path == "" }), nil
}

func pathAtSnapshot(snapshot *libvirtxml.DomainSnapshot, target string) string {
	if snapshot.Domain == nil || snapshot.Domain.Devices == nil {
		return ""
	}
	for _, element := range snapshot.Domain.Devices.Disks {
		if disk, _ := parseDisk(element); disk.Target == target {
			return disk.Path
		}
	}
	return ""
}
