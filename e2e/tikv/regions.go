package main

import (
	"bytes"
	"fmt"
	"sync"

	"github.com/tikv/client-go/v2/testutils"
	"github.com/tikv/client-go/v2/util/codec"
)

const storeCount = 3

// regions is the cluster's layout: every region has a peer on each store. Clients reach all stores at one address,
// and the engine tells them apart by made-up ones.
type regions struct {
	engine  *testutils.MockClient
	cluster *testutils.MockCluster
	// A request holds this for reading, so that its region cannot split under it.
	layout sync.RWMutex
}

func newRegions() (*regions, error) {
	engine, cluster, _, err := testutils.NewMockTiKV("", nil)
	if err != nil {
		return nil, err
	}
	stores, _, _, _ := testutils.BootstrapWithMultiStores(cluster, storeCount)
	for _, store := range stores {
		cluster.UpdateStoreAddr(store, engineAddress(store))
	}
	return &regions{engine: engine, cluster: cluster}, nil
}

func engineAddress(store uint64) string {
	return fmt.Sprint("store", store)
}

func (r *regions) holds(id uint64, key []byte) bool {
	region, _, _, _ := r.cluster.GetRegionByKey(codec.EncodeBytes(nil, key))
	return region.Id == id
}

func (r *regions) split(key []byte) {
	r.layout.Lock()
	defer r.layout.Unlock()
	bound := codec.EncodeBytes(nil, key)
	region, _, _, _ := r.cluster.GetRegionByKey(bound)
	if len(key) > 0 && !bytes.Equal(region.StartKey, bound) {
		peers := r.cluster.AllocIDs(storeCount)
		r.cluster.Split(region.Id, r.cluster.AllocID(), key, peers, peers[0])
	}
}

// moveLeaders hands every region to its next peer.
func (r *regions) moveLeaders() {
	r.layout.Lock()
	defer r.layout.Unlock()
	for _, each := range r.cluster.GetAllRegions() {
		region, leader := r.cluster.GetRegion(each.Meta.Id)
		for i, peer := range region.Peers {
			if peer.Id == leader {
				r.cluster.ChangeLeader(region.Id, region.Peers[(i+1)%storeCount].Id)
			}
		}
	}
}
