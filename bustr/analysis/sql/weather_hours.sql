-- One row is an hour's weather across an agency's stations.
-- start_time: When the hour starts. A reading counts for the hour that it closes.
-- condition: `snow` or `rain` if half the readings are wet; `dry` if none is; else `mixed`.

WITH readings AS (
    SELECT
        agency_id,
        to_timestamp(3600 * (ceil(epoch(event_time) / 3600) - 1)) AS start_time,
        CASE
            WHEN is_snowing THEN 'snow'
            WHEN is_raining THEN 'rain'
            -- A gauge cannot tell snow from rain, and less than this barely wets a road.
            WHEN precipitation_mm >= 0.2 THEN if(is_snowing IS NULL AND temperature_c <= 0, 'snow', 'rain')
            ELSE 'dry'
        END AS falling
    FROM weather
    WHERE is_snowing IS NOT NULL OR is_raining IS NOT NULL OR precipitation_mm IS NOT NULL
)
SELECT
    agency_id, start_time,
    CASE
        WHEN bool_and(falling = 'dry') THEN 'dry'
        WHEN avg((falling = 'dry')::INT) > 0.5 THEN 'mixed'
        WHEN count_if(falling = 'snow') >= count_if(falling = 'rain') THEN 'snow'
        ELSE 'rain'
    END AS condition
FROM readings
GROUP BY ALL
