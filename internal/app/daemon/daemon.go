// Package daemon is the one process of Handoff on a host: its sockets, its
// configuration while it runs, and its work in the background.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"handoff/hook"
	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/link"
	"handoff/internal/owned"
	"handoff/internal/peerlink"
	"handoff/internal/release"
	"handoff/internal/tether"
	"handoff/internal/virt"
	"handoff/migrate"
	"handoff/migrate/commit"
	"handoff/storage"
)

// A Daemon implements control.Daemon.
type Daemon struct {
	ctx     context.Context
	log     logrus.FieldLogger
	catalog *storage.Catalog
	tracker *storage.Tracker
	caches  *storage.Caches
	metrics *metrics
	host    *migrate.Host
	server  *link.Server
	links   *peerlink.Links
	listen  string
	// diskServer is the command that serves one tracked disk.
	diskServer []string
	running    sync.WaitGroup
	wakeIndex  chan struct{} // never closed

	mu       sync.Mutex
	settings *config.Config
	sockets  map[string]func() // closes the socket of the peer of that name
}

// Run serves until ctx ends. Each value from reloads makes it read its configuration again.
func Run(ctx context.Context, log logrus.FieldLogger, diskServer []string, reloads <-chan os.Signal) error {
	settings, err := config.Load(config.Dir)
	if err != nil {
		return err
	}
	lock, err := lockRunDir()
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := removeDrafts(); err != nil {
		log.WithError(err).Warn("could not remove what a crash left half written")
	}
	if err := hook.Upgrade(hook.Path); err != nil {
		log.WithError(err).Warn("could not bring the libvirt hook up to date; run `handoff init`")
	}
	listener, err := net.Listen("tcp", settings.Listen)
	if err != nil {
		return fmt.Errorf("listen for peers: %w", err)
	}
	defer listener.Close()

	ctx, stop := context.WithCancel(ctx)
	d := &Daemon{
		ctx: ctx, log: log, diskServer: diskServer, listen: listener.Addr().String(), settings: settings,
		catalog: storage.NewCatalog(config.StateDir), tracker: storage.NewTracker(config.StateDir, config.RunDir),
		caches:    storage.NewCaches(config.StateDir, config.RunDir),
		wakeIndex: make(chan struct{}, 1), sockets: map[string]func(){},
	}
	if err := d.catalog.FollowTouches(ctx); err != nil {
		log.WithError(err).Warn("could not watch the images, so one will be read again if only its times change")
	}
	defer d.running.Wait()
	defer stop()
	if err := d.start(listener); err != nil {
		return err
	}
	log.WithFields(logrus.Fields{"listen": d.listen, "fingerprint": settings.Identity.Fingerprint()}).Info("ready")
	if _, err := systemd.SdNotify(true, systemd.SdNotifyReady); err != nil {
		log.WithError(err).Warn("could not tell systemd")
	}
	for {
		select {
		case <-reloads:
			if err := d.Reload(); err != nil {
				log.WithError(err).Error("the old configuration stays")
			}
		case <-ctx.Done():
			d.endBackups()
			return nil
		}
	}
}

// endBackups is for a daemon that is stopping.
func (d *Daemon) endBackups() {
	const limit = 30 * time.Second
	ctx, cancel := context.WithTimeout(context.WithoutCancel(d.ctx), limit)
	defer cancel()
	d.host.EndBackups(ctx)
}

func lockRunDir() (*os.File, error) {
	for _, dir := range []string{config.StateDir, config.RunDir} {
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return nil, err
		}
		if err := os.Chmod(dir, 0o700); err != nil {
			return nil, err
		}
	}
	lock, err := durable.Lock(config.RunDir, unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return nil, errors.New("a daemon is already running on this host")
	} else if err != nil {
		return nil, err
	}
	sockets := filepath.Dir(config.PeerSocket("any"))
	if err := owned.Private(config.RunDir).Remove(filepath.Base(sockets)); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, os.Mkdir(sockets, 0o700)
}

// removeDrafts leaves out the configuration's directory, where the operator makes files too.
func removeDrafts() error {
	return errors.Join(durable.RemoveDrafts(config.StateDir), durable.RemoveDrafts(config.RunDir))
}

func (d *Daemon) start(forPeers net.Listener) (err error) {
	if d.settings.LibvirtAddress != "" {
		virt.DialBy(func() (net.Conn, error) { return d.current().DialLibvirt() })
	}
	d.metrics = newMetrics(d)
	d.links = peerlink.New(d.ctx)
	d.settings.Links = d.links
	d.links.Configure(d.settings)
	d.host, err = migrate.NewHost(d.ctx, migrate.Options{
		StateDir: config.StateDir, Catalog: d.catalog, Tracker: d.tracker, Caches: d.caches, Log: d.log,
		Arrived: d.compareAnew, Recorded: d.metrics.count,
		Announce: func(ctx context.Context, event control.Event) error {
			return hook.RunScripts(ctx, config.EventsDir, d.current().EventTimeout.Duration, event)
		},
	}, d.settings)
	if err != nil {
		return err
	}
	refusals := rate.Sometimes{First: 10, Interval: 10 * time.Second} // Unknown hosts must not be able to fill the log.
	d.server = config.NewServer(d.current)
	d.server.Callbacks = d.links
	d.server.Handle = d.host.ServePeer
	d.server.Tether = tether.PassOn
	d.server.Refused = func(from net.Addr, err error) {
		refusals.Do(func() { d.log.WithField("from", from.String()).WithError(err).Warn("refused a connection") })
	}
	if err := d.apply(d.settings); err != nil {
		return err
	}
	d.running.Go(func() { d.links.StandBy(d.server) })
	socket, err := listenUnix("unix", control.Socket(config.RunDir))
	if err != nil {
		return err
	}
	// These do not depend on each other, and the operator should hear of every address that is taken.
	if err := errors.Join(d.serveRoute(), d.serveLinks(), d.serveTLSFront(), d.serveMetrics()); err != nil {
		return err
	}
	d.host.Runner().Restore() // Its moves need the sockets above, and their commands must find them.
	d.serveHTTP(socket, control.Handler(d))
	d.running.Go(func() { d.host.EndBackups(d.ctx) })
	d.running.Go(d.watchReplicas)
	d.running.Go(d.checkReplicas)
	d.running.Go(func() { d.host.WatchPromotions(d.ctx) })
	d.running.Go(d.keepCaches)
	d.running.Go(func() { d.server.Serve(d.ctx, forPeers) })
	d.running.Go(d.keepIndexes)
	d.running.Go(func() { d.host.KeepPuttingBack(d.ctx) })
	d.startTethers()
	return nil
}

func (d *Daemon) serveHTTP(listener net.Listener, handler http.Handler) {
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute}
	context.AfterFunc(d.ctx, func() { server.Close() })
	d.running.Go(func() { _ = server.Serve(listener) }) // Serve returns an error when the server is closed.
}

func (d *Daemon) current() *config.Config {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.settings
}

// Reload implements control.Daemon. If the files cannot be read, nothing changes.
func (d *Daemon) Reload() error {
	settings, err := config.Load(config.Dir)
	if err != nil {
		return err
	}
	settings.Links = d.links
	if settings.KeepRestartSettings(d.current()) {
		d.log.Warn("a new key, listen, metrics_listen, tls_front or libvirt_address needs a restart of the daemon")
	}
	if settings.Authority == nil && settings.LibvirtAddress != "" {
		return errors.New("ca is needed for libvirt_address until the daemon is restarted")
	}
	return d.apply(settings)
}

func (d *Daemon) apply(settings *config.Config) error {
	d.mu.Lock()
	d.settings = settings
	d.links.Configure(settings)
	d.host.Configure(settings)
	err := d.syncSockets()
	d.mu.Unlock()
	d.server.Evict()
	_, _ = tether.Ask(tether.Reload) // A server that starts later reads the configuration itself.
	if keyErr := d.caches.KeepKey(settings.KeepCacheKey); keyErr != nil {
		d.log.WithError(keyErr).Warn("could not follow keep_cache_key")
	}
	select {
	case d.wakeIndex <- struct{}{}:
	default:
	}
	return err
}

// Abort implements control.Daemon.
func (d *Daemon) Abort(call control.AbortCall) error { return d.host.Abort(call.Handoff) }

// Move implements control.Daemon.
func (d *Daemon) Move(call control.MoveCall) error { return d.host.MoveStopped(call) }

// StartJobs implements control.Daemon.
func (d *Daemon) StartJobs(call control.JobsCall) error { return d.host.Runner().Start(call.Orders) }

// FollowJobs implements control.Daemon.
func (d *Daemon) FollowJobs(ctx context.Context, call control.JobsCall, report func([]control.Job)) error {
	return d.host.Runner().Follow(ctx, call, report)
}

// ChangeJob implements control.Daemon.
func (d *Daemon) ChangeJob(change control.JobChange) error { return d.host.Runner().Change(change) }

// ChangeReplica implements control.Daemon.
func (d *Daemon) ChangeReplica(change control.ReplicaChange) (string, error) {
	return d.host.ChangeReplica(d.ctx, change)
}

// Promote implements control.Daemon.
func (d *Daemon) Promote(order control.PromotionOrder) (control.Promotion, error) {
	return d.host.Promote(order)
}

// ExamineReplicas implements control.Daemon.
func (d *Daemon) ExamineReplicas() []control.Readiness { return d.host.ExamineReplicas(d.ctx) }

// Forget implements control.Daemon.
func (d *Daemon) Forget(call control.ForgetCall) error { return d.host.Forget(call.Key) }

// Resolve implements control.Daemon.
func (d *Daemon) Resolve(r control.Resolution) error {
	return d.host.Resolve(r.Handoff, commit.Outcome(r.Keep))
}

// Status implements control.Daemon.
func (d *Daemon) Status() control.Status {
	settings := d.current()
	status := control.Status{
		Version: control.StatusVersion, Release: release.Version(),
		Fingerprint: settings.Identity.Fingerprint().String(), Listen: d.listen,
		Goroutines: runtime.NumGoroutine(), Peers: []string{}, Disks: d.trackedDisks(), Handoffs: d.host.Handoffs(),
		Links: d.links.Status(), Jobs: d.host.Jobs(), Replicas: d.host.Replicas(), Problems: d.host.Problems(),
	}
	status.Tethers, _ = tetherStore.List() // `handoff tether list` reports a record that cannot be read.
	for _, peer := range settings.Peers {
		status.Peers = append(status.Peers, peer.Name)
	}
	return status
}
