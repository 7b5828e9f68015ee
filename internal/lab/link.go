package lab

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

const (
	// usualDevice joins A and B.
	usualDevice = "wan0"
	// A link this fast is taken to have jumbo frames. The forwarder could not
	// keep up with small ones.
	jumboFrom = 500 * Mbit
	// The router at the narrow end usually queues this much, or a round trip if longer.
	routerBuffer = 100 * time.Millisecond
	inFlight     = 1 << 14
)

// Mbit is a rate of one megabit a second.
const Mbit = 1_000_000

// Shape is how the link behaves, in each direction.
type Shape struct {
	Rate int // bits a second; 0 is unlimited
	RTT  time.Duration
	Loss float64 // the share of packets dropped at random; 1 is a link that is down
	// Burst, if not 0, is the bytes that pass at any speed once the link has idled, as in a token bucket.
	// What is beyond the rate then waits in a shaper, unless the link is Policed, which drops it.
	Burst   int
	Policed bool
	// Buffer, if not 0, is how much the router at the narrow end queues.
	Buffer time.Duration
}

// buffer is how much the router queues.
func (s Shape) buffer() time.Duration { return cmp.Or(s.Buffer, max(routerBuffer, s.RTT)) }

// A Link carries IP packets between a tun device on each host. The kernel here
// may lack netem, and a TCP proxy would hide what a WAN does to TCP's window.
type Link struct {
	device string
	hosts  [2]*Host
	// Addresses are those of its two ends.
	Addresses [2]string
	devices   [2]*os.File
	running   sync.WaitGroup

	mu       sync.Mutex
	shape    Shape
	usage    [2]Usage
	policers [2]policer
}

// Usage is how one direction was used, from its first data to its last. Data is full
// packets, as keepalives flow at all times, beyond the few of a handshake and a plan.
type Usage struct {
	First, Last time.Time
	Busy        time.Duration

	busySinceLast time.Duration
	opening       int // full packets before First
}

// BusyShare is the part of the span in which the link was transmitting. It is 0 on a link with no limit.
func (u Usage) BusyShare() float64 {
	if u.Busy == 0 {
		return 0
	}
	return u.Busy.Seconds() / u.Last.Sub(u.First).Seconds()
}

type packet struct {
	data []byte
	due  time.Time
}

func connect(a, b *Host, device string, shape Shape) (*Link, error) {
	return connectAt(a, b, [2]string{a.Address, b.Address}, device, shape)
}

func connectAt(a, b *Host, addresses [2]string, device string, shape Shape) (*Link, error) {
	l := &Link{device: device, hosts: [2]*Host{a, b}, Addresses: addresses}
	for i, h := range l.hosts {
		var err error
		address := []string{addresses[i] + "/24"}
		if device != usualDevice {
			address = []string{addresses[i], "peer", addresses[1-i]}
		}
		if l.devices[i], err = openTun(h, device); err == nil {
			_, err = h.Run("ip", append([]string{"address", "add", "dev", device}, address...)...)
		}
		if err != nil {
			l.close()
			return nil, err
		}
	}
	for from := range l.devices {
		wire := make(chan packet, inFlight) // closed by transmit
		l.running.Go(func() { l.transmit(from, wire) })
		l.running.Go(func() { deliver(wire, l.devices[1-from]) })
	}
	return l, l.Reshape(shape)
}

func openTun(h *Host, device string) (tun *os.File, err error) {
	err = h.InNetwork(func() error {
		request, err := unix.NewIfreq(device)
		if err != nil {
			return err
		}
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
		if err != nil {
			return fmt.Errorf("open /dev/net/tun: %w", err)
		}
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
		tun = os.NewFile(uintptr(fd), device)
		if err != nil {
			return err
		}
		return stopRouterSolicitations(device)
	})
	return tun, err
}

// stopRouterSolicitations keeps the kernel's own packets out of the bytes that are counted on the link.
func stopRouterSolicitations(device string) error {
	err := os.WriteFile("/proc/sys/net/ipv6/conf/"+device+"/router_solicitations", []byte("0"), 0o644)
	if errors.Is(err, os.ErrNotExist) {
		return nil // This kernel has no IPv6.
	}
	return err
}

// Reshape changes the link while it carries traffic.
func (l *Link) Reshape(shape Shape) error {
	l.mu.Lock()
	hasShaper := l.shape.isShaped() || shape.isShaped()
	l.shape = shape
	l.mu.Unlock()
	mtu := "1500"
	if shape.Rate == 0 || shape.Rate >= jumboFrom {
		mtu = "9000"
	}
	for _, h := range l.hosts {
		if _, err := h.Run("ip", "link", "set", l.device, "mtu", mtu, "txqueuelen", "4096", "up"); err != nil {
			return err
		}
		if !hasShaper {
			continue
		}
		if err := l.setShaper(h, shape); err != nil {
			return err
		}
	}
	return nil
}

// SetDown makes the link drop every packet, or none.
func (l *Link) SetDown(down bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.shape.Loss = 0
	if down {
		l.shape.Loss = 1
	}
}

// Reset aborts every TCP connection across the link.
func (l *Link) Reset() error {
	_, err := l.hosts[0].Run("ss", "--kill", "--tcp", "dst", l.Addresses[1])
	return err
}

// TakeUsage returns the use of the direction that leaves from, and starts afresh.
func (l *Link) TakeUsage(from *Host) Usage {
	l.mu.Lock()
	defer l.mu.Unlock()
	usage := l.usage[0]
	if from == l.hosts[1] {
		usage = l.usage[1]
	}
	l.usage = [2]Usage{}
	return usage
}

// Bytes is the kernel's count of all that has crossed a host's interface, both ways.
func (l *Link) Bytes() (int64, error) {
	hostInit, err := procfs.NewProc(l.hosts[0].init.Process.Pid)
	if err != nil {
		return 0, err
	}
	devices, err := hostInit.NetDev()
	if err != nil {
		return 0, err
	}
	counters, found := devices[l.device]
	if !found {
		return 0, fmt.Errorf("no counters for %s", l.device)
	}
	return int64(counters.RxBytes + counters.TxBytes), nil
}

func (l *Link) transmit(from int, wire chan<- packet) {
	defer close(wire)
	var free time.Time // when the last packet will have left
	buffer := make([]byte, 1<<16)
	for {
		n, err := l.devices[from].Read(buffer)
		if err != nil {
			return
		}
		if due, ok := l.schedule(from, n, &free); ok {
			wire <- packet{append([]byte(nil), buffer[:n]...), due}
		}
	}
}

// schedule says when a packet arrives, if it does.
func (l *Link) schedule(from, size int, free *time.Time) (time.Time, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if rand.Float64() < l.shape.Loss || free.Sub(now) > l.shape.buffer() {
		return time.Time{}, false
	}
	if l.shape.Policed && !l.policers[from].admits(l.shape, size, now) {
		return time.Time{}, false
	}
	if free.Before(now) {
		*free = now
	}
	if l.shape.Rate > 0 && l.shape.Burst == 0 {
		duration := time.Duration(size) * 8 * time.Second / time.Duration(l.shape.Rate)
		l.usage[from].add(*free, duration, size >= 1400)
		*free = free.Add(duration)
	}
	return free.Add(l.shape.RTT / 2), true
}

func (u *Usage) add(start time.Time, duration time.Duration, full bool) {
	const handshakeAndPlan = 16
	if u.First.IsZero() {
		if full {
			u.opening++
		}
		if u.opening <= handshakeAndPlan {
			return
		}
		u.First = start
	}
	u.busySinceLast += duration
	if full {
		u.Last, u.Busy, u.busySinceLast = start.Add(duration), u.Busy+u.busySinceLast, 0
	}
}

func deliver(wire <-chan packet, to *os.File) {
	for p := range wire {
		time.Sleep(time.Until(p.due))
		_, _ = to.Write(p.data) // a link may lose packets
	}
}

func (l *Link) close() {
	for _, tun := range l.devices {
		if tun != nil {
			tun.Close()
		}
	}
	l.running.Wait()
}

// Favour puts this process, and so the link, before the hosts when the CPUs are full. A
// real link does not stall because its ends are busy.
func Favour() error {
	threads, err := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		err = errors.Join(err, unix.Setpriority(unix.PRIO_PROCESS, id, -10))
	}
	return err
}

// niceness is what the hosts' programs must undo of Favour.
func niceness() int {
	const offset = 20 // the system call gives 20 less the niceness
	priority, err := unix.Getpriority(unix.PRIO_PROCESS, 0)
	if err != nil {
		return 0
	}
	return min(0, offset-priority)
}
