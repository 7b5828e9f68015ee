# The lab's targets need root, on Debian. Each installs what it lacks.

CACHE ?= /var/cache/handoff-lab
export HANDOFF_LAB_CACHE = $(CACHE)

PACKAGES = libvirt-daemon-system libvirt-clients qemu-system-x86 qemu-utils fuse3 iproute2 cpio xz-utils
TEST_PACKAGES = mmdebstrap ovmf python3-libvirt swtpm swtpm-tools xdelta3
BENCH_PACKAGES = e2fsprogs fio openssl zstd
WORKLOADS = compute recogniser memory database desktop
LINT_VERSION = v2.15.0
LINT = $(CACHE)/golangci-lint-$(LINT_VERSION)
UNITS = $$(go list ./... | grep -v -e /internal/e2e -e /internal/lab)

# apt-install PACKAGES touches the machine only if one of them is missing.
apt-install = for p in $(1); do dpkg-query -Wf '$${Status}' $$p 2>/dev/null | grep -q 'ok installed' || missing="$$missing $$p"; done; \
	[ -z "$$missing" ] || { apt-get -q update && DEBIAN_FRONTEND=noninteractive apt-get -qy --no-install-recommends install $$missing; }

.PHONY: build setup setup-test setup-bench demo test test-full bench bench-full lint fuzz

build:
	go build -o handoff ./cmd/handoff

setup: $(CACHE)/kernel
	@$(call apt-install,$(PACKAGES) gcc libc6-dev)

setup-test: setup
	@$(call apt-install,$(TEST_PACKAGES))
	@$(MAKE) --no-print-directory $(CACHE)/debian13

setup-bench: setup-test
	@$(call apt-install,$(BENCH_PACKAGES))
	@$(MAKE) --no-print-directory $(WORKLOADS:%=$(CACHE)/guests/%.qcow2)

$(CACHE)/guests/base.img:
	internal/bench/guests/build.sh $(@D) base

$(CACHE)/guests/%.qcow2: $(CACHE)/guests/base.img
	internal/bench/guests/build.sh $(@D) $*

# The guest's kernel is unpacked, and never installed.
$(CACHE)/kernel:
	apt-get -q update
	rm -rf $@.new && mkdir -p $@.new
	cd $@.new && apt-get -q download $$(apt-cache depends linux-image-cloud-amd64 | awk '/Depends: linux-image/ {print $$2}')
	dpkg-deb -x $@.new/*.deb $@.new/tree && mv $@.new/tree $@ && rm -r $@.new

# A host with libvirt 11 and QEMU 10.
$(CACHE)/debian13:
	rm -rf $@.new
	unshare --mount mmdebstrap --quiet --variant=apt --include='$(PACKAGES) mount' trixie $@.new
	mv $@.new $@

$(LINT):
	GOBIN=$(CACHE) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv $(CACHE)/golangci-lint $@

demo: setup
	go run ./internal/bench demo

test: setup-test
	go test -race $(UNITS)
	go test -p 1 -count 1 -timeout 30m ./internal/lab/... ./internal/e2e

bench: setup-bench
	go run ./internal/bench suite

# It takes hours. Stop it at any time; run again, it goes on. To start afresh, remove RESULTS.
RESULTS ?= $(CACHE)/results.json
bench-full: setup-bench
	for part in bytes disk reducer growth; do go run ./internal/bench $$part || exit 1; done
	go run ./internal/bench suite --full --runs 3 --results $(RESULTS)

# Every case of the fault and conformance matrices, and 50 handoffs under fire.
test-full: setup-test
	HANDOFF_FULL=1 go test -count 1 -timeout 2h -v ./internal/e2e

lint: $(LINT)
	go build ./...
	go vet ./...
	go vet -tags faultpoints ./internal/fault
	$(LINT) run ./...

FUZZ_TIME ?= 30s
fuzz:
	@for package in $(UNITS); do for target in $$(go test -list '^Fuzz' $$package | grep ^Fuzz); do \
		go test -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZ_TIME) $$package || exit 1; done; done
