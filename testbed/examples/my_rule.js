// A dash.js ABR rule: the highest bitrate within a share of the measured throughput.
// abrlab runs this file before the video loads, with the player as `window.player`.

const SAFETY = 0.8;

function MyRule() {
  const SwitchRequest = dashjs.FactoryMaker.getClassFactoryByName("SwitchRequest")(this.context);
  return {
    getClassName: () => "MyRule",
    reset() {},
    getSwitchRequest(rules) {
      const request = SwitchRequest.create();
      if (rules.getMediaType() !== "video") return request;
      const kbps = SAFETY * (player.getAverageThroughput("video") || 0);
      request.representation = rules.getAbrController().getOptimalRepresentationForBitrate(rules.getMediaInfo(), kbps, true);
      return request;
    },
  };
}

MyRule.__dashjs_factory_name = "MyRule";
player.addABRCustomRule("qualitySwitchRules", "MyRule", dashjs.FactoryMaker.getClassFactory(MyRule));
