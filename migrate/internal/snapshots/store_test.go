package snapshots

import (
	"errors"
	"os"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"handoff/internal/durable"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
)

const web = "00112233-4455-6677-8899-aabbccddeeff"

var metadata = domxml.Records{Snapshots: []domxml.SnapshotRecord{{Name: "first", XML: "<domainsnapshot/>", IsCurrent: true}}}

type fakeDomain struct {
	isBusy  bool
	refusal error
	records domxml.Records
}

func (d *fakeDomain) Job() (virt.Job, error) { return virt.Job{Active: d.isBusy}, nil }

func (d *fakeDomain) Redefine(records domxml.Records) error {
	if d.refusal == nil {
		d.records = records
	}
	return d.refusal
}

func newStore(t *testing.T) Store {
	s := Store(t.TempDir())
	if err := s.Put(web, metadata); err != nil {
		t.Fatal(err)
	}
	return s
}

func TestRecordsStayUntilLibvirtHasThem(t *testing.T) {
	s := newStore(t)
	for _, domain := range []*fakeDomain{{isBusy: true}, {refusal: errors.New("no")}} {
		if err := s.ReturnTo(web, domain, virt.Running); err == nil || !domain.records.IsEmpty() {
			t.Errorf("%+v: got %v", domain, err)
		}
	}
	domain := &fakeDomain{}
	if err := s.ReturnTo(web, domain, virt.Running); err != nil || !reflect.DeepEqual(domain.records, metadata) {
		t.Errorf("libvirt has %+v, with %v", domain.records, err)
	}
	if left, err := s.Of(web); err != nil || !left.IsEmpty() {
		t.Errorf("the store has %+v, with %v", left, err)
	}
}

func TestDamagedRecordsAreNotTakenForNone(t *testing.T) {
	s := newStore(t)
	if err := os.Truncate(s.path(web), 30); err != nil {
		t.Fatal(err)
	}
	if err := s.ReturnTo(web, &fakeDomain{}, virt.Off); err == nil || !strings.Contains(err.Error(), s.path(web)) {
		t.Errorf("got %v", err)
	}
}

func TestCommandOfAnEarlierReleaseKeepsItsRecords(t *testing.T) {
	s := newStore(t)
	hold, err := durable.Lock(s.dir(), unix.LOCK_SH)
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"", web} {
		got := ""
		err := s.ForEach(func(uuid string) error {
			got = uuid
			return nil
		})
		if err != nil || got != want {
			t.Errorf("got %q with %v, want %q", got, err, want)
		}
		hold.Close()
	}
}

func TestMetadataThatRelease020SavedIsRead(t *testing.T) {
	s := Store("../../../internal/lab/stored/testdata/0.2.0/var/lib/handoff")
	want := metadata
	want.Checkpoints = []domxml.SnapshotRecord{{Name: "monday", XML: "<domaincheckpoint/>"}}
	if got, err := s.Of("00000000-0000-4000-8000-000000000009"); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v with %v, want %+v", got, err, want)
	}
}
