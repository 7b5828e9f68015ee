package ownership

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"
)

var noon = time.Date(2026, 12, 21, 12, 0, 0, 0, time.UTC)

func generationID(number int) string { return fmt.Sprintf("%016x", number) }

func founded() (record GuestRecord) {
	record.Found(generationID(1), noon)
	return record
}

func TestAPromotionOutranksALaterMoveWhateverTheClocksSay(t *testing.T) {
	first := founded()
	promoted := GuestRecord{}.Promoted(generationID(2), noon.Add(-time.Hour), first.Generation)
	var third GuestRecord
	third.Arrive(generationID(3), noon.Add(time.Hour), first.Generation)
	for name, record := range map[string]*GuestRecord{"the first": &first, "the third": &third} {
		record.Hear(Claim{Generation: promoted, Holder: Peer{Name: "edge2"}})
		if err := record.CheckFence(); !errors.Is(err, ErrFenced) || !strings.Contains(err.Error(), "is on edge2") {
			t.Errorf("%s host says %v", name, err)
		}
	}
	if first.IsInConflict() || !third.IsInConflict() {
		t.Errorf("the conflicts are %v and %v, want only the second", first.IsInConflict(), third.IsInConflict())
	}
}

func TestAGuestWithAnotherRootIsNeverFenced(t *testing.T) {
	record := founded()
	record.Hear(Claim{Generation: GuestRecord{}.Promoted(generationID(2), noon.Add(time.Hour), nil)})
	if record.IsFenced() {
		t.Errorf("got %+v", record)
	}
}

func TestAGuestWithoutAReplicaHasNoGeneration(t *testing.T) {
	record := GuestRecord{Departure: &Departure{}}
	record.Reclaim(generationID(1), noon, nil)
	record.Arrive(generationID(2), noon, nil)
	if !record.IsEmpty() {
		t.Errorf("got %+v", record)
	}
}

func TestALongLineStaysWithinItsRecord(t *testing.T) {
	record := founded()
	for i := range 3 * mostAncestors {
		record.Arrive(generationID(i+2), noon, record.Generation)
	}
	record.Latest, record.Fence = &Claim{Generation: *record.Generation}, &Fence{}
	encoded, err := json.MarshalIndent(record, "", "  ")
	if err != nil || len(encoded) > recordGrowth/2 || !record.Generation.IsWellFormed() {
		t.Errorf("it takes %d bytes (%v): %s", len(encoded), err, encoded)
	}
}
