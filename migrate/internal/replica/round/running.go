package round

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"net"
	"slices"
	"strings"
	"time"

	"handoff/internal/fault"
	"handoff/internal/jobs"
	"handoff/internal/virt"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/freeze"
	"handoff/migrate/internal/replica/sums"
	"handoff/migrate/nbd"
	"handoff/storage"
)

const (
	// A record of changes is a dirty bitmap whose name begins with bitmapPrefix. It goes with the guest's QEMU.
	bitmapPrefix = protocol.BitmapPrefix
	// exportedBitmap is a copy of one, for the length of a capture.
	exportedBitmap = bitmapPrefix + "exported"

	// libvirt fails a migration that has waited 30 s for a backup. So reading stops after readFor, and is
	// cut off after longestBackup.
	readFor, longestBackup = 10 * time.Second, 15 * time.Second
	// The guest's writes fail if a backup's scratch file cannot grow.
	scratchRoom = 1 << 30
)

var (
	errBusy = errors.New("the guest is being migrated, saved or backed up")
	errSlow = errors.New("the guest's disks answer too slowly")
)

// A runningGuest is read through libvirt's backups, whatever its disks are stored on.
type runningGuest struct {
	*description
	host *local.Host
}

// whileIdle calls use with the top of each disk, unless something else has the guest.
func (g runningGuest) whileIdle(ctx context.Context, use func(*virt.Conn, *virt.Domain, []virt.Node) error) error {
	lock, err := g.host.Guests().LockBackups(ctx, g.definition.UUID)
	if err != nil {
		return err
	}
	defer lock.Release()
	if err := g.checkIdle(g.host); err != nil {
		return err
	}
	return virt.WithDomain(ctx, g.definition.UUID, func(conn *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state == virt.Off {
			return errChanged
		}
		if err := domain.EndBackup(ctx); err != nil {
			return err
		}
		if job, err := domain.Job(); err != nil || job.Active {
			return errors.Join(err, errBusy)
		}
		if err := g.checkSame(conn, domain); err != nil {
			return err
		}
		nodes, err := domain.TopNodes(g.disks)
		if err != nil {
			return err
		}
		return use(conn, domain, nodes)
	})
}

func (g runningGuest) beginPass(ctx context.Context, states []protocol.DiskState) (string, []bool, error) {
	return g.beginPassOn(ctx, g.whileIdle, states)
}

// A nodeFinder calls use with the node that has each disk's records.
type nodeFinder func(ctx context.Context, use func(*virt.Conn, *virt.Domain, []virt.Node) error) error

func (g runningGuest) beginPassOn(
	ctx context.Context, withNodes nodeFinder, states []protocol.DiskState,
) (record string, hasRecord []bool, err error) {
	record = bitmapPrefix + jobs.NewID()
	err = withNodes(ctx, func(_ *virt.Conn, _ *virt.Domain, nodes []virt.Node) (err error) {
		hasRecord, err = g.addRecord(record, nodes, states)
		return err
	})
	return record, hasRecord, err
}

func (g runningGuest) addRecord(record string, nodes []virt.Node, states []protocol.DiskState) (had []bool, err error) {
	for i, node := range nodes {
		since := states[i].Since
		had = append(had, isRecord(since) && node.IsRecording(since))
		if err := removeBitmapsExcept(node, since); err != nil {
			return nil, err
		}
		if err := node.AddBitmap(record, virt.Granularity(g.offers[i].Size)); err != nil {
			return nil, err
		}
	}
	return had, nil
}

// checkRecords also removes any copy that an earlier capture has exported.
func checkRecords(order captureOrder, nodes []virt.Node) error {
	for i, node := range nodes {
		since := order.states[i].Since
		if !node.IsRecording(order.record) || !node.IsRecording(since) {
			return errChanged
		}
		if err := removeBitmapsExcept(node, order.record, since); err != nil {
			return err
		}
	}
	return nil
}

func isRecord(name string) bool {
	return strings.HasPrefix(name, bitmapPrefix) && name != exportedBitmap
}

func removeBitmapsExcept(node virt.Node, kept ...string) error {
	for _, bitmap := range node.Bitmaps {
		isKept := isRecord(bitmap.Name) && slices.Contains(kept, bitmap.Name)
		if strings.HasPrefix(bitmap.Name, bitmapPrefix) && !isKept {
			if err := node.RemoveBitmap(bitmap.Name); err != nil {
				return err
			}
		}
	}
	return nil
}

func (g runningGuest) capture(ctx context.Context, order captureOrder, use func(*capture) error) error {
	// This takes seconds, for which no migration should wait.
	scratch, err := g.prepareScratch(g.host.StateDir)
	defer scratch.close()
	if err != nil {
		return err
	}
	// A round that is stopped must still hear whether its backup has begun, and end it.
	return g.whileIdle(context.WithoutCancel(ctx), func(conn *virt.Conn, domain *virt.Domain, nodes []virt.Node) error {
		if err := checkRecords(order, nodes); err != nil {
			return err
		}
		backup := &backup{runningGuest: g, conn: conn, domain: domain, nodes: nodes, scratch: scratch}
		err := backup.run(ctx, order, use)
		return errors.Join(err, endBackup(context.WithoutCancel(ctx), g.definition.UUID))
	})
}

// endBackup has a connection of its own, since the round's may be what has failed.
func endBackup(ctx context.Context, uuid string) error {
	return virt.WithDomain(ctx, uuid, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state == virt.Off {
			return nil
		}
		return domain.EndBackup(ctx)
	})
}

// A backup is one capture of a running guest.
type backup struct {
	runningGuest
	conn    *virt.Conn
	domain  *virt.Domain
	nodes   []virt.Node
	scratch scratch
	socket  string
	began   time.Time
}

// run leaves it to its caller to end the backup.
func (b *backup) run(ctx context.Context, order captureOrder, use func(*capture) error) error {
	dir, err := b.domain.Directory()
	if err != nil {
		return err
	}
	if !hasRoom(dir, scratchRoom) {
		return fmt.Errorf("%s needs 1 GiB free, for what the guest overwrites during a round", dir)
	}
	filesBefore, err := b.readFiles(b.domain)
	if err != nil {
		return err
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	taken, err := b.begin(ctx, dir, order.quiesces)
	if err != nil {
		return fmt.Errorf("begin a backup: %w", err)
	}
	fault.Reach(fault.BackupBegun)
	ctx, cancel := context.WithDeadlineCause(ctx, b.began.Add(longestBackup), errSlow)
	defer cancel()
	taken.mustEnd = func() bool { return time.Since(b.began) > readFor || !hasRoom(dir, scratchRoom/2) }
	// An external snapshot just before the backup would have left the bitmaps beneath the disks' tops.
	if err := b.checkSame(b.conn, b.domain); err != nil {
		return err
	}
	if taken.files, err = b.readFiles(b.domain); err != nil {
		return err
	}
	if !maps.EqualFunc(filesBefore, taken.files, bytes.Equal) {
		taken.files = nil
	}
	for i, state := range order.states {
		view, err := b.openDisk(ctx, i, state.Since)
		if err != nil {
			return fmt.Errorf("disk %s: %w", b.disks[i].Target, err)
		}
		defer view.close()
		defer context.AfterFunc(ctx, view.close)()
		taken.disks = append(taken.disks, view)
	}
	if err := use(taken); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return nil
}

// begin takes the instant. The guest is thawed again before anything is read.
func (b *backup) begin(ctx context.Context, dir string, quiesces bool) (taken *capture, err error) {
	order := virt.PlanBackup(dir, b.disks, b.scratch.passphrase)
	if err := b.scratch.copyTo(order); err != nil {
		return nil, err
	}
	taken = &capture{}
	instant := func() {
		taken.instant = time.Now()
		b.socket, err = b.domain.BeginBackup(order)
		b.began = time.Now()
	}
	if !quiesces {
		instant()
		return taken, err
	}
	taken.freezeErr = freeze.During(ctx, b.host, b.domain, func() {
		instant()
		fault.Reach(fault.Frozen)
	})
	taken.isQuiesced = taken.freezeErr == nil
	return taken, err
}

func hasRoom(dir string, bytes int64) bool {
	free, _, err := storage.FreeSpace(dir)
	return err == nil && free >= bytes
}

func (b *backup) openDisk(ctx context.Context, i int, since string) (*exportedDisk, error) {
	target, size := b.disks[i].Target, b.offers[i].Size
	// The copy comes after the instant, so it has every write before that.
	changesExport := bitmapPrefix + target
	if err := b.nodes[i].ExportCopy(since, exportedBitmap, changesExport, virt.Granularity(size)); err != nil {
		return nil, err
	}
	content, err := b.openExport(ctx, target, nbd.Allocation)
	if err != nil {
		return nil, err
	}
	bitmap, err := b.openExport(ctx, changesExport, nbd.BitmapContext(exportedBitmap))
	if err != nil {
		content.Close()
		return nil, err
	}
	view := &exportedDisk{sums.Export{Reader: content}, bitmap}
	if content.Size() != size {
		view.close()
		return nil, errChanged
	}
	return view, nil
}

func (b *backup) openExport(ctx context.Context, name, metadata string) (*nbd.Reader, error) {
	conn, err := (&net.Dialer{}).DialContext(ctx, "unix", b.socket)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	return nbd.NewReader(conn, name, metadata)
}

type exportedDisk struct {
	sums.Export
	bitmap *nbd.Reader
}

func (d *exportedDisk) changes(within storage.Extent) iter.Seq2[storage.Extent, error] {
	return sums.ExtentsWith(d.bitmap, within, func(flags uint32) bool { return flags&nbd.Dirty != 0 })
}

func (d *exportedDisk) close() {
	d.Close()
	d.bitmap.Close()
}

// removeBitmaps removes all of ours from a guest that runs, after ending any backup of ours.
func removeBitmaps(ctx context.Context, uuid string) error {
	if err := endBackup(ctx, uuid); err != nil {
		return err
	}
	return virt.WithDomain(ctx, uuid, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if state == virt.Off {
			return nil
		}
		// An external snapshot leaves bitmaps on the node beneath it.
		nodes, err := domain.AllNodes()
		for _, node := range nodes {
			err = errors.Join(err, removeBitmapsExcept(node))
		}
		return err
	})
}

// EndBackups returns once no guest has a backup of ours, which would hold up its migrations, and could fill the disk.
// It first waits for any backup that the rounds of these guests are beginning.
func EndBackups(ctx context.Context, host *local.Host, uuids []string) error {
	for _, uuid := range uuids {
		lock, _ := host.Guests().LockBackups(ctx, uuid) // A failure recurs below if it matters.
		lock.Release()
	}
	if !virt.MayHaveOwnBackups() {
		return nil
	}
	guests, err := host.Domains(ctx)
	for _, guest := range guests {
		lock, lockErr := host.Guests().LockBackups(ctx, guest.UUID)
		if lockErr == nil {
			lockErr = endBackup(ctx, guest.UUID)
		}
		lock.Release()
		err = errors.Join(err, lockErr)
	}
	return err
}
