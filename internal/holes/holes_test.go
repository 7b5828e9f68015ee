package holes

import (
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"
)

const (
	fileSize = 64 << 30
	// A striped file has data in the first half of each stripe.
	stripe = 1 << 20
)

// A striped file answers as ZFS does for one that a guest keeps writing to.
type striped struct {
	wait time.Duration
	// callsAllData is ZFS with zfs_dmu_offset_next_sync=0.
	callsAllData bool
}

func (s striped) Seek(from int64, whence int) (int64, error) {
	time.Sleep(s.wait)
	start := from / stripe * stripe
	at := from
	switch {
	case s.callsAllData && whence == unix.SEEK_HOLE:
		return fileSize, nil
	case s.callsAllData:
	case whence == unix.SEEK_HOLE:
		return max(from, start+stripe/2), nil
	case from >= start+stripe/2:
		at = start + stripe
	}
	if at >= fileSize {
		return 0, unix.ENXIO
	}
	return at, nil
}

// walk returns how much is called data, and fails if any data is not.
func walk(t *testing.T, file striped) (bytes int64) {
	finder := NewFinder(file)
	for end := int64(0); end < fileSize; {
		start := min(finder.NextData(end), fileSize)
		if start > end && (end%stripe < stripe/2 || start > end/stripe*stripe+stripe) {
			t.Fatalf("the data between %d and %d is called a hole", end, start)
		}
		end = min(finder.EndOfData(start), fileSize)
		bytes += end - start
	}
	return bytes
}

func TestQuickSeeksFindEveryHole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if data := walk(t, striped{wait: 10 * time.Microsecond}); data != fileSize/2 {
			t.Errorf("%d bytes are called data", data)
		}
	})
}

func TestFileThatIsCalledAllDataIsReadWhole(t *testing.T) {
	if data := walk(t, striped{callsAllData: true}); data != fileSize {
		t.Errorf("%d bytes are called data", data)
	}
}

func TestSlowSeeksTakeNoLongerThanReading(t *testing.T) {
	for _, wait := range []time.Duration{5 * time.Millisecond, 200 * time.Millisecond, 5 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			began := time.Now()
			walk(t, striped{wait: wait})
			if took, limit := time.Since(began), seekBudget+wait+fileSize/readPerSecond*time.Second; took > limit {
				t.Errorf("seeks of %s took %s in all, want at most %s", wait, took, limit)
			}
		})
	}
}
